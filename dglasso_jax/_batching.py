"""How the loops behave under `vmap` on a CPU. Accelerators need the width, and keep JAX's rule."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.custom_batching import custom_vmap

Result = TypeVar("Result")


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def in_groups(size: int, function: Callable[..., Result], *arrays: Any, **static: Any) -> Result:
    """Call `function`, so that `vmap` takes about `size` members at a time in a compiled loop.

    A few series fit in the cache, and a series on its own stops when it is done. A whole batch
    in lockstep streams from memory, and each of its loops waits for the slowest member.
    """
    bound = functools.partial(function, **static)
    if not on_cpu():
        return bound(*arrays)
    call = custom_vmap(bound)

    @call.def_vmap
    def _(count: int, batched: list, *arrays: Any) -> tuple[Result, Any]:
        leaves, structure = jax.tree.flatten(arrays)
        flags = jax.tree.leaves(batched)

        def member(own: list) -> Result:
            merged = [
                mine if flag else shared
                for mine, shared, flag in zip(own, leaves, flags, strict=True)
            ]
            # Calling `call` again lets an enclosing vmap find this rule too.
            return (call if size == 1 else bound)(*jax.tree.unflatten(structure, merged))

        # A size that divides the batch leaves no remainder to compile.
        group = min(range(size, size // 2, -1), key=lambda group: count % group > 0)
        own = [leaf if flag else None for leaf, flag in zip(leaves, flags, strict=True)]
        results = lax.map(member, own, batch_size=None if size == 1 else min(group, count))
        return results, jax.tree.map(lambda _: True, results)

    return call(*arrays)
