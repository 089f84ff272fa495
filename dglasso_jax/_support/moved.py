"""Import paths of version 0.1, for names that now live in a later layer."""

import importlib
from collections.abc import Callable
from typing import Any


def moved(module: str, **homes: str) -> Callable[[str], Any]:
    """A `__getattr__` for `module` that loads each name from its home when it is first used.

    A home is a module, with any new name after a colon.
    """

    def load(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, _, renamed = homes[name].partition(":")
        return getattr(importlib.import_module(f"dglasso_jax.{home}"), renamed or name)

    return load
