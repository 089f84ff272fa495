"""The candidate terms of each equation: lagged values, inputs, and functions of the observed past.

A nonlinear term is one of three functions of a lagged value, or a product of two last values. The
values are standardised and clipped first, so a term is bounded, and its linear part is taken out.
"""

import dataclasses
import enum
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dglasso_jax._support.linalg import epsilon

CLIP = 3.0
# The products grow with the square of the variables, so wider tables go without.
MAX_PRODUCT_VARIABLES = 20


class Form(enum.IntEnum):
    """What a term does to its source `x`."""

    linear = 0
    input = 1
    square = 2  # x^2
    bell = 3  # exp(-x^2)
    wave = 4  # x exp(-x^2 / 2)
    product = 5  # x times the last value of another variable


class Terms(NamedTuple):
    """Some terms. `other` is a product's second source, and otherwise repeats `source`."""

    form: Int[Array, " D"]
    source: Int[Array, " D"]
    other: Int[Array, " D"]
    lag: Int[Array, " D"]


class Basis(NamedTuple):
    """Nonlinear terms, with what makes them from any series like the one they were found in."""

    terms: Terms
    means: Float[Array, " N"]
    deviations: Float[Array, " N"]
    # The function, less these multiples of one, of its source and of its other source, is the term.
    linear_parts: Float[Array, "3 D"]


@dataclasses.dataclass(frozen=True)
class Candidates:
    """All the terms in order: those of `A`, the inputs, and then any nonlinear ones."""

    variables: int
    lags: int
    inputs: int
    nonlinear: bool

    @property
    def width(self) -> int:
        """That of `A`."""
        return self.lags * self.variables

    @property
    def linear(self) -> int:
        """The number of terms in `[A B]`."""
        return self.width + self.inputs

    @property
    def slots(self) -> int:
        """The most nonlinear terms that a fit can hold, since its shape must be static."""
        return min(len(self.terms.form) - self.linear, 2 * self.variables + 20)

    @functools.cached_property
    def terms(self) -> Any:
        n, none = self.variables, np.full(self.inputs, -1)
        lag, source = np.divmod(np.arange(self.width), n)
        parts: list[tuple] = [(Form.linear, source, source, lag + 1), (Form.input, none, none, 1)]
        if self.nonlinear:
            parts += [
                (form, source, source, lag + 1) for form in (Form.square, Form.bell, Form.wave)
            ]
        if self.nonlinear and n <= MAX_PRODUCT_VARIABLES:
            parts.append((Form.product, *np.triu_indices(n, 1), 1))
        return Terms(*np.hstack([np.broadcast_arrays(*part) for part in parts]).astype(np.int32))

    @functools.cached_property
    def involves(self) -> np.ndarray:
        """At `[j, term]`, whether the term is made from variable j."""
        each = np.arange(self.variables)[:, None]
        return (self.terms.source == each) | (self.terms.other == each)

    @functools.cached_property
    def of_others(self) -> np.ndarray:
        """At `[i, term]`, whether the term is made from any variable but i, and so is an edge."""
        return self.involves.sum(0) > self.involves


def functions(form: Any, x: Any, other: Any, xp: Any = jnp) -> Any:
    """Each `form` of the clipped standardised values `x`, in NumPy or in JAX."""
    square, root = x * x, xp.exp(-0.5 * x * x)
    smooth = xp.where(form == Form.square, square, xp.where(form == Form.bell, root, x) * root)
    return xp.where(form == Form.product, x * other, smooth)


def unlagged(basis: Basis, y: Any, xp: Any = jnp) -> Any:
    """The terms of each row of `y`, before any lag. A term is zero where a source is missing."""
    x = xp.clip((y - basis.means) / basis.deviations, -CLIP, CLIP)
    one, other = x[..., basis.terms.source], x[..., basis.terms.other]
    constant, of_one, of_other = basis.linear_parts
    values = (
        functions(basis.terms.form, one, other, xp) - constant - of_one * one - of_other * other
    )
    return xp.where(xp.isnan(values), 0, values)


def lagged(
    values: Float[Array, "K N"], positions: Int[Array, " K"], lags: int
) -> Float[Array, "K lags*N"]:
    """`values` at each lag from one side by side, with zero before a recording's start."""
    steps = jnp.arange(1, lags + 1)
    past = values[jnp.maximum(jnp.arange(len(values))[:, None] - steps, 0)]
    return jnp.where((positions[:, None] >= steps)[..., None], past, 0).reshape(len(values), -1)


def fit_basis(terms: Terms, y: Float[Array, "K N"]) -> Basis:
    """Find the linear part of each term by least squares, over the rows that have its sources."""
    means, deviations = jnp.nan_to_num(jnp.nanmean(y, 0)), jnp.nanstd(y, 0)
    deviations = jnp.where(deviations > 0, deviations, 1)
    x = jnp.clip((y - means) / deviations, -CLIP, CLIP)
    columns = jnp.stack([x[:, terms.source], x[:, terms.other]])
    columns = jnp.concatenate([columns, functions(terms.form, *columns)[None]])
    seen = ~jnp.isnan(columns[2])
    centres = jnp.where(seen, columns, 0).sum(1) / jnp.maximum(seen.sum(0, dtype=y.dtype), 1)
    centred = jnp.where(seen, columns - centres[:, None], 0)
    (a, b, c), (_, d, e) = (centred[:2, None] * centred).sum(2)
    d += epsilon(y) ** 0.5 * (1 + d)  # the second source may be the first
    a += epsilon(y) ** 0.5
    slopes = jnp.stack([d * c - b * e, a * e - b * c]) / (a * d - b * b)
    constant = centres[2] - (slopes * centres[:2]).sum(0)
    return Basis(terms, means, deviations, jnp.vstack([constant, slopes]))


def nonlinear_columns(
    candidates: Candidates, y: Float[Array, "K N"], positions: Int[Array, " K"]
) -> tuple[Float[Array, "K D"], Basis]:
    """Every nonlinear candidate as an input, and their basis."""
    terms = Terms(*(M[candidates.linear :] for M in candidates.terms))
    first = np.flatnonzero(terms.lag == 1)
    basis, n = fit_basis(Terms(*(M[first] for M in terms)), y), candidates.variables
    values = unlagged(basis, y)
    # Of a variable with two values, every function is linear, and only rounding is left.
    values = jnp.where(jnp.abs(values).max(0) > epsilon(y) ** 0.25, values, 0)
    parts = [lagged(values[:, at : at + n], positions, candidates.lags) for at in (0, n, 2 * n)]
    same_at_lag_one = np.searchsorted(first, np.arange(len(terms.lag)) - (terms.lag - 1) * n)
    basis = basis._replace(terms=terms, linear_parts=basis.linear_parts[:, same_at_lag_one])
    return jnp.hstack([*parts, lagged(values[:, 3 * n :], positions, 1)]), basis
