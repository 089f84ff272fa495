"""Learning `A`, `P` and optionally `R` from a series."""
