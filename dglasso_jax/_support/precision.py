"""JAX's 64-bit mode, under the names that the supported releases give it."""

import importlib
from contextlib import AbstractContextManager

import jax


def x64(enabled: bool = True) -> AbstractContextManager:
    """Set the mode for a block, in this thread alone."""
    home = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
    return home.enable_x64(enabled)


def is_x64() -> bool:
    return bool(jax.config.values["jax_enable_x64"])
