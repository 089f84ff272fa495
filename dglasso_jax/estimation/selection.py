"""The import path of `select` in version 0.1."""

from dglasso_jax._support.moved import moved

__getattr__ = moved(__name__, select="selection.selecting", Selection="selection.result")
