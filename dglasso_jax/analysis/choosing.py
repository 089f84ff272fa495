"""The lags, the factors and then the edges of a prepared table."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from dglasso_jax.analysis.design import Design, select_arguments
from dglasso_jax.analysis.preprocessing.constraints import Constraint, pair_weights, term_weights
from dglasso_jax.analysis.preprocessing.preparation import Prepared
from dglasso_jax.analysis.structure import Structure, find_structure
from dglasso_jax.estimation.options import Options
from dglasso_jax.selection.result import Selection
from dglasso_jax.selection.selecting import select
from dglasso_jax.ssm.series import kernel_use


class Question(NamedTuple):
    """A table, and what the caller has fixed."""

    prepared: Prepared
    rules: list[Constraint]
    R: Any
    lambda_A: Any
    lambda_P: Any
    options: Options

    @property
    def least_lags(self) -> int:
        """Those that the known edges need."""
        return max([1, *(edge.lag or 0 for edge in self.rules if not edge.weight)])


class Choice(NamedTuple):
    structure: Structure
    design: Design
    arguments: dict[str, Any]  # of select
    chosen: Selection


def choose(question: Question, lags: int | None, factors: int | None, automatic: bool) -> Choice:
    """With `automatic` lags, links reach no further back than the structure found one."""
    structure, least = _structure(question, lags, factors), question.least_lags
    full = _select(question, structure, automatic)
    if not (automatic and structure.lags > least and np.any(full.chosen.fit.model.R)):
        return full
    # The lags were sought as if there were no noise, which looks like further lags.
    scores = structure.scores[:, : least + 1]
    short = _select(question, structure._replace(lags=least, longest_link=least, scores=scores))
    return full if _is_better(full.chosen, short.chosen) else short


def _is_better(longer: Selection, shorter: Selection) -> bool:
    """Whether the further terms take more off twice the nll than chance would give the best."""
    (loss, count), (short_loss, short_count) = (
        (each.pilot.loss, int(np.count_nonzero(each.pilot.A))) for each in (longer, shorter)
    )
    price = 4 + 2 * math.log(longer.fit.A.size)
    return bool(2 * (short_loss - loss) > price * max(count - short_count, 1))


def _structure(question: Question, lags: int | None, factors: int | None) -> Structure:
    (z, u, recordings, _), least = question.prepared, question.least_lags
    n, longest = z.shape[1], int(recordings.lengths.max())
    if lags is not None and least > lags:
        raise ValueError(f"known holds an edge at lag {least}, but lags is {lags}")
    if longest <= (lags or least):
        raise ValueError(
            f"the longest recording has {longest} rows, which is too short for {lags or least} "
            "lags; lower lags, or check by"
        )
    if factors and factors >= n:
        raise ValueError(f"factors must be fewer than the {n} variables that are fitted")
    weights = pair_weights(question.rules, n, n + u.shape[1])
    kernels = kernel_use(getattr(question.options, "native", True))
    return find_structure(z, u, recordings, weights, lags, factors, least, kernels)


def _select(question: Question, structure: Structure, limit_links: bool = False) -> Choice:
    prepared, rules, R, lambda_A, lambda_P, options = question
    fixed = term_weights(rules, structure.scores, structure.longest_link if limit_links else None)
    arguments = select_arguments(prepared, structure, fixed, R, lambda_A, lambda_P)
    design = Design(prepared.recordings, prepared.u, structure.factors, structure.lags)
    regressors = design.regressors(prepared.z)
    chosen = select(prepared.z, u=regressors, lags=design.lags, **arguments, options=options)
    return Choice(structure, design, arguments, jax.device_get(chosen))
