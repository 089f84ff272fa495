"""Control flow that serves both concrete and traced values."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from dglasso_jax._support.checks import is_concrete
from dglasso_jax._support.forks import refuse_fork

Tree = TypeVar("Tree")


def choose(condition: Bool[Array, ""], first: Tree, second: Tree) -> Tree:
    if outside_trace(condition):
        return first if condition else second
    return jax.tree.map(lambda a, b: lax.select(condition, a, b), first, second)


def outside_trace(*values: Any) -> bool:
    refuse_fork()
    # Under a trace, even a new constant is traced.
    return all(map(is_concrete, jax.tree.leaves((values, jax.device_put(0)))))


def do_while(
    step: Callable[..., tuple[Tree, tuple]], again: Callable[[Tree], Any], arguments: tuple
) -> Tree:
    """Call `step`, which returns a result and its next arguments, until `again(result)` fails.

    Outside a trace the loop runs in Python, and so reuses the programs that `step` has compiled.
    """
    if outside_trace(arguments):
        result, arguments = step(*arguments)
        while again(result):
            result, arguments = step(*arguments)
        return result
    shapes, _ = jax.eval_shape(step, *arguments)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    def body(carry: tuple) -> tuple:
        result, arguments = step(*carry[1])
        return result, arguments, again(result)

    return lax.while_loop(lambda carry: carry[2], body, (blank, arguments, True))[0]


def when(condition: Bool[Array, ""], step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`step(state)` if `condition` holds, and `state` if not. In Python outside a trace.

    Under `vmap` a conditional would always take the step. A loop takes it only if a member must.
    """
    if outside_trace(condition, state):
        return step(state) if condition else state
    start: tuple[Any, Tree] = condition, state
    return lax.while_loop(lambda at: at[0], lambda at: (False, step(at[1])), start)[1]
