"""From a selection on the standardised columns to `Graphs` in the data's names and units."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.special import erfc

from dglasso_jax.analysis.design import Design, Terms
from dglasso_jax.analysis.preprocessing.preparation import Scaling
from dglasso_jax.analysis.results.bootstrap import Bootstrap
from dglasso_jax.analysis.results.fields import Details
from dglasso_jax.analysis.results.graphs import Graphs
from dglasso_jax.selection.result import Selection


class Findings(NamedTuple):
    chosen: Selection
    design: Design
    AB: Float[np.ndarray, "N D"]
    tried: Bool[np.ndarray, "N lags+1 N+Nu"]  # the terms that were not ruled out
    products: Float[np.ndarray, "N N"]  # the scores of nonlinear effects
    bootstrap: Bootstrap | None  # of tables of terms
    notes: list[str]


def embed(terms: Terms, fitted: np.ndarray, fill: float = 0) -> Terms:
    """A table over the fitted columns as one over all of them."""
    n, slots, sources = terms.shape
    present = np.append(fitted, np.ones(sources - n, bool))
    full = np.full((len(fitted), slots, len(present)), float(fill))
    full[np.ix_(fitted, np.ones(slots, bool), present)] = terms
    return full


def _term_evidence(findings: Findings) -> tuple[Terms, Terms]:
    """Each term's score, and its p-value, which allows for the number of lags tried."""
    chosen, tried, n = findings.chosen, findings.tried, len(findings.AB)
    values, errors = map(np.asarray, chosen.estimates)
    with np.errstate(all="ignore"):
        t = np.nan_to_num(np.abs(values) / errors, posinf=0)
    scores = findings.design.as_terms(t, np.asarray(chosen.scores_P)) * tried
    tries = tried.astype(int)
    tries[:, 1:, :n] = tries[:, 1:, :n].sum(1, keepdims=True)
    tries[..., n:] = tries[..., n:].sum(1, keepdims=True)
    freedom = float(chosen.freedom)  # below is scores.p_values in NumPy, which compiles nothing
    tails = erfc(np.sqrt(0.5 * (freedom - 0.5) * np.log1p(np.square(scores) / freedom)))
    return scores, np.where(tried, np.minimum(tries * tails, 1), 1)


def assemble(
    table: pd.DataFrame,
    inputs: list[str],
    scaling: Scaling,
    findings: Findings,
    notes: list[str],
    trim: bool,
) -> Graphs:
    """With `trim`, the lags after the last one that holds an edge are dropped."""
    chosen, design, AB, _, products, resampled, _ = findings
    columns, fit, N = scaling.columns, chosen.fit, len(scaling.columns.fitted)
    standardised, common = design.as_terms(AB, np.asarray(fit.P)), design.common_part(AB)
    lags = design.lags
    if trim and not common.any():
        lags = int(np.flatnonzero(standardised.any((0, 2))).max(initial=1))

    def named(terms: Terms, fill: float = 0) -> Terms:
        return embed(terms[:, : lags + 1], columns.fitted, fill)

    factors = scaling.units(lags + 1)
    weights, (scores, p_values) = named(standardised) * factors, _term_evidence(findings)
    if resampled is not None:
        frequency, lower, upper = map(named, resampled)
        resampled = Bootstrap(frequency, lower * factors, upper * factors)
    noise, loadings = np.asarray(fit.model.R), columns.loadings
    penalties = np.asarray(chosen.lambda_A).reshape(len(AB), design.lags, -1)[:, :lags]
    product_p_values = products.size * len(AB) * erfc(products * 0.5**0.5)  # by Bonferroni
    pair_p_values = np.minimum(chosen.p_values_A, product_p_values)
    return Graphs(
        table=table,
        inputs=inputs,
        A=weights[:, 1, :N],
        P=weights[:, 0, :N] + np.diag(1.0 * ~columns.fitted),
        R=np.square(loadings) @ noise if noise.ndim == 1 else loadings @ noise @ loadings.T,
        scores_A=columns.embed(np.maximum(chosen.scores_A, products)),
        scores_P=columns.embed(np.asarray(chosen.scores_P)),
        p_values_A=embed(pair_p_values[:, None], columns.fitted, 1)[:, 0],
        p_values_P=embed(np.asarray(chosen.p_values_P)[:, None], columns.fitted, 1)[:, 0],
        lambda_A=embed(penalties, columns.fitted).reshape(N, -1),
        lambda_P=columns.embed(np.asarray(chosen.lambda_P)),
        loss_history=np.asarray(fit.loss_history)[: int(fit.n_iter) + 1],
        converged=fit.message.startswith("converged"),
        status=fit.message,
        warnings=notes,
        path=chosen.path,
        bootstrap=resampled and Bootstrap(*(M[:, [1, 0], :N].swapaxes(0, 1) for M in resampled)),
        factors=design.factors.shape[1],
        _scaling=scaling,
        _details=Details(weights, named(scores), named(p_values, 1), common[:, :lags], resampled),
    )
