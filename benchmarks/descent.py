"""The points that a fit passes through, so that its descent can be judged apart from the driver.

`loss_history` cannot show a rise, since the driver records one within rounding error as no change.
"""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

import dglasso_jax as dg
from dglasso_jax._support.compilation import compiled
from dglasso_jax.estimation import start
from dglasso_jax.estimation.arguments import prepare
from dglasso_jax.estimation.driver import minimise
from dglasso_jax.estimation.fitting import DEFAULTS, as_fit, plan_for, set_up
from dglasso_jax.estimation.objective import Plan
from dglasso_jax.estimation.task import Task


@compiled("plan")
def _stopped(task: Task, limit: Any, plan: Plan) -> dg.Model:
    objective, point = set_up(task, plan, start.profile(task.model, task.series, plan.layout.gaps))
    end = minimise(objective._replace(max_iter=limit), point, task.status, plan)
    return as_fit(task.model, end, plan.options).model


def iterates(
    limits: Iterable[int], *arguments: Any, options: dg.Options = DEFAULTS, **known: Any
) -> list[dg.Model]:
    """The models that `fit` holds after each of these numbers of iterations."""
    task, plan = plan_for(*prepare(*arguments, options=options, **known), options)
    return jax.device_get([_stopped(task, np.int32(limit), plan) for limit in limits])
