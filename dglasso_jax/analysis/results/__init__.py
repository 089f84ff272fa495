"""What `discover` returns, and all that can be done with it."""
