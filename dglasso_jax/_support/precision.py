"""JAX's 64-bit mode, and exact products in 32 bits."""

import functools
import importlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import ParamSpec, TypeVar

import jax

Args = ParamSpec("Args")
Result = TypeVar("Result")


def full_precision(function: Callable[Args, Result]) -> Callable[Args, Result]:
    """Trace `function` with exact float32 products.

    By default accelerators round the factors to about three digits, which is too coarse for
    Schur complements and for telling whether the loss went down. JAX calls a rule for a derivative
    or a batch after the function that set it has returned, so every such rule needs this too.
    """

    @functools.wraps(function)
    def wrapped(*args: Args.args, **kwargs: Args.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def x64(enabled: bool = True) -> AbstractContextManager:
    """Set the mode for a block, in this thread alone."""
    home = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
    return home.enable_x64(enabled)


def is_x64() -> bool:
    return bool(jax.config.values["jax_enable_x64"])
