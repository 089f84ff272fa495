"""A study after the first stage of the search, which each move of `discover` starts from."""

from typing import NamedTuple

import numpy as np

from dglasso_jax._support.errors import listed
from dglasso_jax.analysis.arguments import select_arguments
from dglasso_jax.analysis.preprocessing.study import (
    LEAST_LEFT,
    Study,
    Terms,
)
from dglasso_jax.analysis.settings import Settings
from dglasso_jax.selection.problem import Problem, Setup, build_problem
from dglasso_jax.selection.record import Record, Scales
from dglasso_jax.selection.result import Selection
from dglasso_jax.selection.search import Trial, by_least_squares, first_record, first_stage
from dglasso_jax.selection.selecting import finish, pose


class Draft(NamedTuple):
    """A study after the first stage of the search."""

    study: Study
    settings: Settings
    fixed: Terms  # 0 for a known term, inf for a forbidden one, and otherwise NaN
    problem: Problem
    setup: Setup
    trial: Trial

    @property
    def score(self) -> float:
        """In the data's units, since each study has units of its own."""
        columns = self.study.scaling.columns
        units = columns.scales[columns.fitted] * np.where(
            np.nan_to_num(self.study.z).any(0), 1, LEAST_LEFT
        )
        return float(self.trial.score + 2 * self.problem.counted.sum(0) @ np.log(units))

    @property
    def longest_lag(self) -> int:
        candidates = self.setup.candidates
        used = candidates.without_changes(self.trial.record.support).any(0)
        of_inputs = candidates.terms.source >= candidates.variables
        return int((candidates.terms.lag - of_inputs)[used].max(initial=1))

    def selection(self) -> Selection:
        chosen = finish(self.problem, self.setup, self.trial)
        if not np.isfinite(chosen.fit.loss):
            raise ValueError(f"the fit of {listed(self.study.names)} failed ({chosen.fit.message})")
        return chosen


@np.errstate(all="ignore")
def draft(
    study: Study,
    settings: Settings,
    fixed: Terms,
    start: Record | None = None,
    scales: Scales | None = None,
) -> Draft:
    """The terms are sought from those of `start`. So are the scales, unless they are given."""
    task, given, setup = pose(**select_arguments(study, settings, fixed))
    problem = build_problem(task, given, setup)
    first = first_record(problem, setup)._replace(removed=np.float64(study.cost))
    if start is not None:
        prior = start.prior._replace(variances=first.prior.variances)
        first = first._replace(support=start.support | first.support, prior=prior)
    if scales is None:
        trial = first_stage(problem, setup, first)
    else:
        trial = by_least_squares(problem, setup, first._replace(scales=scales))
    return Draft(study, settings, fixed, problem, setup, trial)
