"""The table reader. Each stage takes a value and returns one:

1. bytes: `source` unpacks a file and names its format;
2. cells: `text`, `workbook` or `columnar` splits it;
3. header: `header` finds the names and the rows of data, which make a `Frame`;
4. column roles: `roles` says which are time, which tell recordings apart, and which are fitted;
5. time grid: `table` puts the rows in order, one for each step.

The libraries do the parsing, a column at a time. What is written here is the decisions.
"""
