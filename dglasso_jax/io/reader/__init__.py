"""The table reader. A file passes once through three folders, in this order.

1. `formats` unpacks the file and splits it into cells.
2. `layout` finds the header and the rows of data, and says which columns give the time, which tell
   recordings apart, and which are variables.
3. `time` reads the times and puts the rows on a regular grid, one for each step.

A folder imports only from those before it, and from the files here, which all three share.
The libraries do the parsing, a column at a time. What is written here is the decisions.
"""
