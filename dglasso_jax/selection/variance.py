"""The one variance of a term's score: how far it exceeds that of independent, alike rows."""

from collections.abc import Iterable
from typing import NamedTuple

from jaxtyping import Float

from dglasso_jax._support.arrays import Array, Scalar, Wide, diagonal, inverse, namespace
from dglasso_jax._support.linalg import outer
from dglasso_jax.selection.functions import Form
from dglasso_jax.selection.p_values import deviances
from dglasso_jax.selection.prior import misfit
from dglasso_jax.selection.problem import Problem
from dglasso_jax.selection.quadratic import Rows
from dglasso_jax.selection.stepwise import Subsets
from dglasso_jax.selection.terms import Candidates

# However much of a variable's shocks the others share, this much of their variance counts as its
# own.
LEAST_OWN = 0.02


def of_persistence(one: Array, other: Array, rows: Scalar) -> Array:
    """The variance of the t statistic between two unlinked series of these persistences.

    It is 1 if either has no memory, and about 3 for random walks of any length. The constants are
    fitted to simulations, in which they bring the 5% test from up to 17% back to 5%.
    """
    xp = namespace(one)
    return 1 + 9 * xp.abs(one * other) / xp.maximum(rows * (1 - one * other), 5)


class Uneven(NamedTuple):
    """What a few large rows do to the t statistic of each term."""

    variance: Wide  # by White's (1980) estimate, less one to allow for its noise
    kurtosis: Wide  # the excess, if the term and the residual are independent


def of_uneven_rows(
    chunks: Iterable[tuple[slice, Array]], residuals: Float[Array, "K N"], rows: Scalar
) -> Uneven:
    """The variance exceeds one where a term and a residual are large in the same few rows."""
    xp, together, second, fourth = namespace(residuals), 0, 0, 0
    shares = xp.square(residuals) / xp.square(residuals).sum(0)
    for which, X in chunks:
        squares = X * X
        together += shares[which].T @ squares
        second += squares.sum(0)
        fourth += xp.einsum("kd,kd->d", squares, squares)
    of_residuals = xp.fmax(rows * xp.square(shares).sum(0) - 3, 0)
    of_terms = xp.fmax(rows * fourth / xp.square(second) - 3, 0)
    return Uneven(xp.fmax(rows * together / second - 1, 1), outer(of_residuals, of_terms) / rows)


def of_coincidences(squared_scores: Array, kurtosis: Array) -> Array:
    """The variance of the normal law that makes a score as rare as a sum of coincidences does.

    That sum has the Skellam law of this excess kurtosis, and the tails are compared by their
    Chernoff bounds. White's estimate misses a term that is so rare that it fits its rows exactly.
    """
    xp = namespace(kurtosis)
    u = xp.sqrt(xp.fmax(squared_scores * kurtosis, 1e-12))
    return u / (2 * xp.arcsinh(u) - 2 * u / (1 + xp.hypot(1, u)))


def of_shared_shocks(gram: Float[Array, "N N"], rows: Scalar) -> Float[Array, " N"]:
    """Each column's variance over the part of it that the other columns do not explain."""
    xp = namespace(gram)
    ridged = gram + xp.diag(diagonal(gram) * (LEAST_OWN + len(gram) / rows) + 1e-30)
    return xp.fmax(diagonal(ridged) * diagonal(inverse(ridged)), 1)


def _excess(problem: Problem, candidates: Candidates, rough: Subsets, chance: Wide) -> Scalar:
    """How far the squared scores of the arrows that were left out exceed one, on average."""
    xp, is_linear = namespace(chance), candidates.terms.form == Form.linear
    left_out = candidates.of_others & is_linear & xp.isfinite(problem.weights) & ~rough.support
    total = xp.where(left_out, deviances(rough, problem.rows) / chance - 1, 0).sum()
    return total / xp.maximum(left_out.sum(dtype=chance.dtype), 1)


def term_variances(
    problem: Problem, candidates: Candidates, rows: Rows, persistence: Array, rough: Subsets
) -> tuple[Wide, Wide]:
    """The variance that chance gives each score, and the factor by which misfit raises that.

    Chance allows for uneven rows, wandering columns and unlike subjects. Misfit is larger for a
    source whose shocks are mostly the others' too, since it stands in for whatever they share.
    That holds only as far as the table shows misfit, since a true model may have strong ties.
    """
    xp = namespace(problem.rows)
    form, source, other, _ = candidates.terms
    n = len(persistence)
    shocks = rows.responses - rows.columns.times(rough.values * rough.support)

    def by_source(M: Array) -> Array:
        return xp.where(source < n, xp.maximum(M[..., source % n], M[..., other % n]), 1)

    wandering = by_source(of_persistence(persistence[:, None], persistence, problem.rows))
    uneven, kurtosis = of_uneven_rows(rows.columns, shocks, problem.rows)
    if candidates.is_nonlinear.any():  # a product of two rare values is far rarer than either
        rare = of_coincidences(deviances(rough, problem.rows), kurtosis * candidates.is_nonlinear)
        uneven = xp.maximum(uneven, rare)
    of_arrows = uneven * xp.where(form == Form.linear, wandering, 1)
    unlike = xp.where(
        candidates.of_others | candidates.own_last, by_source(problem.given.dispersion[0]), 1
    )
    chance = xp.where(candidates.of_others, of_arrows, 1) * unlike
    shared = by_source(of_shared_shocks(shocks.T @ shocks, problem.rows))
    least = 1 if candidates.hidden else problem.given.least_misfit
    seen = xp.clip(_excess(problem, candidates, rough, chance), least, 1)
    return chance, 1 + candidates.of_others * misfit(problem.rows) * (1 + seen * (shared - 1))
