"""The linear-Gaussian state-space model and exact inference in it."""
