"""The import path of the plots in version 0.1."""

from dglasso_jax._support.moved import moved

__all__ = ["comparison", "graphs", "loss", "path", "series"]  # noqa: F822
__getattr__ = moved(__name__, **dict.fromkeys(__all__, "plots"))
