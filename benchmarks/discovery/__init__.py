"""The accuracy of `select`, `discover` and what follows them, beside other methods."""
