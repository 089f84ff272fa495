"""From a selection on the standardised columns to `Graphs` in the data's names and units."""

import functools

import numpy as np
from jaxtyping import ArrayLike, Float

from dglasso_jax.analysis.preprocessing.constraints import same_step_weights
from dglasso_jax.analysis.preprocessing.measurement import Measurement
from dglasso_jax.analysis.preprocessing.study import Study, Terms
from dglasso_jax.analysis.results.bootstrap import Bootstrap, Resampled
from dglasso_jax.analysis.results.dynamics import Nonlinear
from dglasso_jax.analysis.results.fields import Chances, Details, NonlinearEdges, Replicates
from dglasso_jax.analysis.results.fitted import causes_of, coefficients_of, count_causes
from dglasso_jax.analysis.results.graphs import Graphs
from dglasso_jax.analysis.results.terms import embed, nonlinear_evidence, term_p_values
from dglasso_jax.selection.result import Selection


def _scores(chosen: Selection) -> Float[np.ndarray, "N D"]:
    values, errors = map(np.asarray, chosen.estimates)
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.abs(values) / errors, posinf=0)


def _linear_evidence(study: Study, fixed: Terms, chosen: Selection) -> tuple[Terms, Terms]:
    n, tried = len(fixed), ~np.isinf(fixed)
    shares = study.as_terms(np.asarray(chosen.shares), np.ones((n, n)))
    shares[..., n:] = 1 / np.maximum(tried[..., n:].sum(1, keepdims=True), 1)
    scores = study.as_terms(_scores(chosen), np.asarray(chosen.scores_P)) * (tried & (shares > 0))
    return scores, term_p_values(scores, shares * tried, float(chosen.freedom))


def _named(study: Study, lags: int, terms: Terms, fill: float = 0) -> Terms:
    """The terms up to `lags`, with a place for each column that was not fitted."""
    return embed(terms[:, : lags + 1], study.scaling.columns.fitted, fill)


def _nonlinear_edges(
    study: Study, chosen: Selection, nonlinear: Nonlinear, lags: int, resampled: Resampled | None
) -> NonlinearEdges:
    first = study.linear_terms
    used = coefficients_of(chosen.fit.model)[:, first:].any(0)
    scores, shares = (M[:, first:][:, used] for M in (_scores(chosen), np.asarray(chosen.shares)))
    p_values = term_p_values(scores, shares, float(chosen.freedom))
    columns = nonlinear.columns(study.z, study.recordings)
    added, scores, p_values = nonlinear_evidence(
        nonlinear, columns, scores, p_values, study.lags + 1
    )
    frequency = 0 * added if resampled is None else resampled.nonlinear_frequency
    named = functools.partial(_named, study, lags)
    sizes = named(added) * study.scaling.columns.scales[:, None, None]
    return NonlinearEdges(sizes, named(scores), named(p_values, 1), named(frequency))


def _intervals(study: Study, lags: int, resampled: Resampled) -> Bootstrap:
    shares, lower, upper = (_named(study, lags, M) for M in resampled.intervals)
    units = study.scaling.units(lags + 1)
    return Bootstrap(shares, lower * units, upper * units)


def assemble(
    study: Study,
    fixed: Terms,
    chosen: Selection,
    lags: int,
    resampled: Resampled | None,
    level: float,
) -> Graphs:
    """The result, with the terms up to `lags`. Its warnings are still to be added."""
    columns = study.scaling.columns
    fit = chosen.fit
    AB = coefficients_of(chosen.fit.model)
    N, units = len(columns.fitted), study.scaling.units(lags + 1)
    named = functools.partial(_named, study, lags)

    def pairs(M: ArrayLike, fill: float = 0) -> np.ndarray:
        return named(np.asarray(M)[:, None], fill)[:, 0]

    weights = named(study.as_terms(AB, np.asarray(fit.P))) * units
    scores, p_values = _linear_evidence(study, fixed, chosen)
    nonlinear = Nonlinear.of(chosen.basis, AB[:, study.linear_terms :])
    intervals = resampled and _intervals(study, lags, resampled)
    of_inputs = chosen.probabilities_B[:, : len(study.inputs)]
    noise, loadings = np.asarray(fit.model.R), columns.loadings
    penalties = np.asarray(chosen.lambda_A).reshape(len(AB), study.lags, -1)[:, :lags]
    return Graphs(
        table=study.table,
        inputs=study.inputs,
        A=weights[:, 1, :N],
        P=weights[:, 0, :N] + np.diag(1.0 * ~columns.fitted),
        R=np.square(loadings) @ noise if noise.ndim == 1 else loadings @ noise @ loadings.T,
        scores_A=pairs(chosen.scores_A),
        scores_P=pairs(chosen.scores_P),
        p_values_A=pairs(chosen.p_values_A, 1),
        p_values_P=pairs(chosen.p_values_P, 1),
        lambda_A=embed(penalties, columns.fitted).reshape(N, -1),
        lambda_P=pairs(chosen.lambda_P),
        loss_history=np.asarray(fit.loss_history)[: int(fit.n_iter) + 1],
        converged=fit.message.startswith("converged"),
        status=fit.message,
        warnings=[],
        path=chosen.path,
        bootstrap=intervals and Bootstrap(*(M[:, [1, 0], :N].swapaxes(0, 1) for M in intervals)),
        factors=count_causes(study, chosen),
        _causes=causes_of(chosen, lags),
        _measurement=Measurement({}, {}),
        _scaling=study.scaling,
        _details=Details(
            weights, named(scores), named(p_values, 1), study.common_part(AB)[:, :lags], intervals
        ),
        _chances=Chances(
            pairs(np.hstack([chosen.probabilities, of_inputs])),
            pairs(chosen.probabilities_P),
        ),
        _nonlinear=nonlinear,
        _nonlinear_edges=_nonlinear_edges(study, chosen, nonlinear, lags, resampled),
        _scales=np.ones(len(study.z)) if chosen.scales is None else np.asarray(chosen.scales),
        _outliers=np.argwhere(study.outliers),
        _constraints=fixed[:, : lags + 1],
        _same_step=same_step_weights(study.rules, len(AB)),
        _replicates=resampled and Replicates(resampled.errors, np.asarray(level)),
    )
