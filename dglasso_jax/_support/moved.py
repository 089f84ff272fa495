"""Import paths of version 0.1, for names that now live in a later layer."""

import importlib
from collections.abc import Callable
from typing import Any


def moved(module: str, **homes: str) -> Callable[[str], Any]:
    """A `__getattr__` for `module` that loads each name from its home when it is first used."""

    def load(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"dglasso_jax.{homes[name]}"), name)

    return load
