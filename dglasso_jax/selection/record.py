"""What a model holds, and the one score that decides between two models."""

from typing import NamedTuple

from jaxtyping import Bool, Float

from dglasso_jax._support.arrays import Array, Scalar, Square, namespace
from dglasso_jax.selection.prior import Prior, Support, coefficient_price, cost, softplus
from dglasso_jax.selection.terms import Candidates


class Scales(NamedTuple):
    values: Float[Array, " K"]
    cost: Scalar


class Ties(NamedTuple):
    support: Bool[Array, "Nx Nx"]
    odds: Square  # the prior log odds of each, or minus infinity for one that is not chosen freely
    prices: Square  # of their coefficients


class Record(NamedTuple):
    support: Support  # the terms of each equation
    prior: Prior
    scales: Scales
    noise: Scalar  # how many variances of the observation noise are learnt
    removed: Scalar  # the cost of the seasons, trends and steps that were taken out of the table
    ties: Ties | None = None  # until the last move, records that are compared have the same ties


def score(record: Record, nll: Scalar, candidates: Candidates) -> Scalar:
    """Twice the nll, less twice the log of the prior of everything in `record`."""
    xp, price = namespace(nll), coefficient_price(record.prior.rows)
    total = 2 * nll + cost(record.prior, record.support, candidates)
    total += record.scales.cost + record.noise * price + record.removed
    if record.ties is None:
        return total
    support, odds, prices = record.ties
    each = xp.where(support & xp.isfinite(odds), prices - 2 * odds, 0) + 2 * softplus(odds)
    return total + xp.triu(each, 1).sum()
