"""The criterion that makes every choice: twice the nll, plus what the model costs to describe.

A parameter costs `parameter_price`, and naming which of many candidates were taken costs twice the
log of their prior odds, as in the extended BIC (Chen and Chen, 2008). docs/selection.md derives it.
"""

import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array, Bool, Float, Int

from dglasso_jax._support.linalg import Scalar
from dglasso_jax.selection.terms import Candidates, Form

# A long series shows every small misfit. So to open a further lag, or to admit a kind of nonlinear
# term at a lag, the terms there must explain this share of a variance for each doubling of the lag.
# A single term from another variable must explain half as much.
LEAST_EFFECT = 0.005
# A nonlinear term costs this much more, since most links are nearly linear.
NONLINEAR_PRICE = 3.0

Counts = Float[Array, "families lags"]


class Family(enum.IntEnum):
    """Terms are counted by family and lag, since one group may be crowded and another empty."""

    cross = 0
    own_last = 1
    own_older = 2
    input = 3
    cross_function = 4
    own_function = 5
    cross_product = 6
    own_product = 7


class ThresholdPath(NamedTuple):
    """The criterion and the number of edges at each threshold tried, and the one chosen."""

    levels: Float[Array, " levels"]
    criterion: Float[Array, " levels"]
    edges: Int[Array, " levels"]
    chosen: Scalar


def parameter_price(rows: Any, xp: Any = jnp) -> Any:
    """Less than BIC's price, since an edge is typically far smaller than its target's noise."""
    return xp.maximum(2, 0.6 * xp.log(rows))


def naming_cost(count: Array, size: Array, prior_count: Any = 1) -> Array:
    """Twice the surprise at these `count` of `size`, if their share is `Beta(prior_count, 1)`."""
    parts = jnp.broadcast_arrays(size + prior_count + 1, count + prior_count, size - count + 1)
    whole, taken, rest = gammaln(jnp.stack(parts))
    return 2 * (whole - taken - rest - jnp.log(jnp.asarray(prior_count, whole.dtype)))


def subset_cost(counts: np.ndarray, size: int) -> np.ndarray:
    """Twice the log of the number of ways to take each of `counts` from `size`, in NumPy."""
    logs = np.append(0, np.log(np.arange(1, size + 1)).cumsum())
    return 2 * (logs[size] - logs[counts] - logs[size - counts])


@functools.cache
def families(candidates: Candidates) -> Int[np.ndarray, "N D"]:
    """The family of each term, in the equation of each target."""
    (form, _, _, lag), own = candidates.terms, candidates.involves
    linear = np.where(own, np.where(lag == 1, Family.own_last, Family.own_older), Family.cross)
    nonlinear = np.where(form == Form.product, Family.cross_product, Family.cross_function) + own
    return np.select([form == Form.linear, form == Form.input], [linear, Family.input], nonlinear)


def groups(candidates: Candidates) -> Int[np.ndarray, "N D"]:
    """The position of each term's family and lag in a flattened table of counts."""
    return (families(candidates) * candidates.lags + candidates.terms.lag - 1).astype(np.int32)


def count_terms(support: Bool[Array, "N D"], candidates: Candidates, dtype: Any) -> Counts:
    counts = jnp.zeros(len(Family) * candidates.lags, dtype)
    return counts.at[groups(candidates)].add(support.astype(dtype)).reshape(len(Family), -1)


def family_costs(counts: Counts, sizes: Counts, rows: Scalar) -> Float[Array, " families"]:
    """What each family adds to the criterion, if it has `counts` of its `sizes` candidates.

    The prior is an even mixture of two. In one, the lags up to some longest are all alike. In the
    other, each lag has a share of its own, which is most likely near zero.
    """
    lags = np.arange(1, counts.shape[1] + 1, dtype=counts.dtype)
    weights, totals = np.full_like(lags, 1 / len(lags)), counts.cumsum(1)
    alike, apart = naming_cost(
        jnp.stack([totals, counts]),
        jnp.stack([sizes.cumsum(1), sizes]),
        np.stack([np.ones_like(weights), weights])[:, None],
    )
    alike = jnp.where(totals == totals[:, -1:], np.log(weights) - alike / 2, -jnp.inf)
    naming = -2 * logsumexp(jnp.hstack([alike, -apart.sum(1, keepdims=True) / 2]), 1)

    nonlinear = (np.arange(len(Family)) >= Family.cross_function).astype(counts.dtype)
    # A term's own price counts towards the least effect of its lag, or short series would lose true
    # arrows. An own older value makes no arrow and pays both, so that chance seldom adds a lag.
    paid = jnp.where(np.arange(len(Family)) == Family.own_older, 0, parameter_price(rows))
    opening = jnp.maximum(LEAST_EFFECT * rows * np.log2(lags) - paid[:, None], 0)
    opening += LEAST_EFFECT * rows * nonlinear[:, None]
    price = parameter_price(rows) + NONLINEAR_PRICE * nonlinear
    return naming + price * totals[:, -1] + jnp.where(counts > 0, opening, 0).sum(1)


def next_prices(counts: Counts, sizes: Counts, rows: Scalar) -> Counts:
    """What one more term of each family and lag would add to the criterion."""

    def at_lag(step: Array) -> Array:
        more = jnp.minimum(counts + step, sizes)
        both = jnp.stack([more, jnp.maximum(more - step, 0)])
        with_it, without = jax.vmap(family_costs, (0, None, None))(both, sizes, rows)
        return with_it - without

    return jax.vmap(at_lag, out_axes=1)(jnp.eye(counts.shape[1], dtype=counts.dtype))


def best_level(
    levels: Float[Array, " levels"], criterion: Float[Array, " levels"], edges: Array
) -> tuple[Array, ThresholdPath]:
    """The position of the least criterion, and the whole path by rising level."""
    best, order = jnp.argmin(criterion), jnp.argsort(levels)
    excess = jnp.nan_to_num(criterion - criterion[best])
    path = ThresholdPath(levels[order], excess[order], edges.astype(jnp.int32)[order], levels[best])
    return best, path._replace(chosen=path.levels[jnp.argmin(path.criterion)])
