"""From a table to named graphs, and what can be done with them."""
