"""From a file or a DataFrame to its cells."""
