"""The time of each row, and the regular grid that the rows are put on."""
