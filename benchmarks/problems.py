"""The simulated problems that several benchmarks share."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

import dglasso_jax as dg

Generator = Callable[[PRNGKeyArray], dg.Model]
Draws = tuple[dg.Model, Float[Array, "B K Ny"]]

# What the paper's estimators are told, besides R.
PRIOR: dict[str, Any] = {"mu0": 1.0, "Sigma0": 1e-8}


def controlled(name: str = "A", R: float = 0.01, edges: int | None = None) -> Generator:
    def generate(key: PRNGKeyArray) -> dg.Model:
        model = dg.datasets.controlled(key, name, edges=edges)
        return eqx.tree_at(lambda m: m.R, model, jnp.full(9, R))

    return generate


def sparse(n: int = 9, R: float = 1.0, memory: tuple[float, float] = (0.7, 0.9)) -> Generator:
    """Each variable has its own past and on average one other parent, and unit state noise."""
    return lambda key: dg.Model(
        dg.datasets.sparse_transition(key, n, 2 / n, memory=memory), jnp.eye(n), R
    )


def cascade(key: PRNGKeyArray) -> dg.Model:
    """Nine variables that keep 0.9 of their past, with nine links and no feedback; `R = Q = I`."""
    order_key, size_key, sign_key = jax.random.split(key, 3)
    rows, columns = jnp.tril_indices(9, -1)
    chosen = jax.random.permutation(order_key, len(rows))[:9]
    sizes = jax.random.uniform(size_key, (9,), minval=0.1, maxval=0.4)
    links = (
        jnp.zeros((9, 9))
        .at[rows[chosen], columns[chosen]]
        .set(sizes * jax.random.rademacher(sign_key, (9,)))
    )
    return dg.Model(0.9 * jnp.eye(9) + links, jnp.eye(9), 1.0)


def white_noise(key: PRNGKeyArray) -> dg.Model:
    return dg.Model(jnp.zeros((9, 9)), jnp.eye(9), 0.01)


def draw(generate: Generator, count: int, K: int = 1000, seed: int = 2024) -> Draws:
    """A new true model for every series."""
    keys = jax.random.split(jax.random.key(seed), (2, count))
    models = jax.jit(jax.vmap(generate))(keys[0])
    return models, observe(keys[1], models, K)


@functools.partial(jax.jit, static_argnames="K")
def observe(keys: PRNGKeyArray, models: dg.Model, K: int) -> Float[Array, "B K Ny"]:
    return jax.vmap(lambda key, model: dg.simulate(key, model, K)[1])(keys, models)


def member(batch: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], batch)
