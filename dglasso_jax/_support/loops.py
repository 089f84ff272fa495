"""JAX's loops and conditional, in a form that also works inside a caller's `shard_map`.

There each value's type says over which axes of the mesh it varies, and a loop may not change a
type. So a state that starts as a constant must first be marked as varying. Everywhere else these
functions are just those of `lax`.
"""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

Tree = TypeVar("Tree")
Axes = frozenset[Any]


def _axes_of(types: Iterable[Any]) -> Axes:
    """Older versions of JAX keep them in `vma`."""
    each = (t.manual_axis_type.varying if hasattr(t, "manual_axis_type") else t.vma for t in types)
    return frozenset().union(*each)


def _types_can_vary() -> bool:
    """They cannot outside a `shard_map`, or in one with `check_vma=False`."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    return bool(axes and _axes_of([jax.typeof(lax.axis_index(axes[0]))]))


def _axes_in(function: Callable[..., Any], *arguments: Any) -> Axes:
    """Those over which any argument or result of `function` varies."""
    traced = jax.make_jaxpr(function)(*arguments)
    return _axes_of([*traced.in_avals, *traced.out_avals])


def _marked(tree: Tree, axes: Axes) -> Tree:
    """The same values, through a choice that depends on the device."""
    always = sum(lax.axis_index(axis) for axis in axes) >= 0
    return jax.tree.map(lambda M: jnp.where(always, M, M), tree)


def varying_like(tree: Tree, arguments: Any) -> Tree:
    """`tree`, marked as varying wherever any of `arguments` does. A kernel's results are not."""
    if not _types_can_vary():
        return tree
    return _marked(tree, _axes_of(map(jax.typeof, jax.tree.leaves(arguments))))


def while_loop(again: Callable[[Any], Any], step: Callable[[Any], Any], state: Tree) -> Tree:
    if not _types_can_vary():
        return lax.while_loop(again, step, state)
    axes = _axes_in(lambda now: (again(now), step(now)), state)
    return lax.while_loop(again, lambda now: _marked(step(now), axes), _marked(state, axes))


def scan(
    step: Callable[[Any, Any], tuple[Any, Any]], state: Tree, rows: Any, reverse: bool = False
) -> tuple[Tree, Any]:
    if not _types_can_vary():
        return lax.scan(step, state, rows, reverse=reverse)
    axes = _axes_in(step, state, jax.tree.map(lambda M: M[0], rows))
    return lax.scan(
        lambda now, row: _marked(step(now, row), axes), _marked(state, axes), rows, reverse=reverse
    )


def fori_loop(count: int, step: Callable[[Any, Any], Any], state: Tree) -> Tree:
    if not _types_can_vary():
        return lax.fori_loop(0, count, step, state)
    return scan(lambda now, index: (step(index, now), None), state, jnp.arange(count))[0]


def cond(
    condition: Any, first: Callable[..., Tree], second: Callable[..., Tree], *arguments: Any
) -> Tree:
    if not _types_can_vary():
        return lax.cond(condition, first, second, *arguments)
    axes = _axes_in(lambda *given: (condition, first(*given), second(*given)), *arguments)
    return lax.cond(
        condition,
        lambda *given: _marked(first(*given), axes),
        lambda *given: _marked(second(*given), axes),
        *arguments,
    )
