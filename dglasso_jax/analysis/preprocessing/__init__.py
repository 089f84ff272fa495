"""From a table to the standardised series that `select` sees."""
