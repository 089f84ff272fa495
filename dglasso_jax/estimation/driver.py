"""The block majorisation-minimisation loop that every estimator here runs."""

from typing import NamedTuple

import jax.numpy as jnp

from dglasso_jax._support import loops
from dglasso_jax._support.control import choose
from dglasso_jax.estimation import acceleration, stopping
from dglasso_jax.estimation.acceleration import Proposal
from dglasso_jax.estimation.objective import Objective, Plan, Point
from dglasso_jax.estimation.result import Outcome
from dglasso_jax.estimation.stopping import Iterate, Progress
from dglasso_jax.estimation.updates import m_step, moments_at
from dglasso_jax.ssm.moments import zero_moments


class State(NamedTuple):
    best: Iterate
    proposal: Proposal
    progress: Progress


def iterate(objective: Objective, plan: Plan, state: State) -> State:
    """Majorise the loss at the proposed point, and minimise the majorant for the next one."""
    best, proposal, progress = state
    point = proposal.point
    running = stopping.goes_on(objective, progress)  # under vmap it may not be

    moments, readings = moments_at(objective, point, plan.layout, running)
    loss = stopping.loss_at(objective, point, moments)
    descends = stopping.is_no_higher(objective, loss, best.loss, proposal.backtracks > 0)
    update = m_step(objective, point, moments, readings, plan, wanted=descends, running=running)

    reached = Iterate(point, moments, jnp.fmin(loss.value, best.loss), update.residual)
    accepted = descends & jnp.isfinite(update.residual)
    return State(
        best=choose(accepted, reached, best),
        proposal=acceleration.next_proposal(
            objective, plan, proposal, update, best.residual, accepted
        ),
        progress=stopping.review(
            objective, plan, progress, best, reached, loss, accepted, proposal.backtracks
        ),
    )


def minimise(objective: Objective, start: Point, status: Outcome, plan: Plan) -> State:
    """Descend from `start`. Any `status` but `max_iter` reports bad input and skips the loop."""
    nan, inf = (jnp.asarray(value, start.P.dtype) for value in (jnp.nan, jnp.inf))
    # The first pass only evaluates the start, so that the E-step is compiled once.
    first = State(
        best=Iterate(start, zero_moments(start.AB, start.R), nan, inf),
        proposal=acceleration.first_proposal(start, plan.options.accelerate),
        progress=stopping.no_progress(status, plan.options.max_iter, start.P.dtype),
    )
    end = loops.while_loop(
        lambda state: stopping.goes_on(objective, state.progress),
        lambda state: iterate(objective, plan, state),
        first,
    )
    return end._replace(progress=end.progress._replace(n_iter=jnp.maximum(end.progress.n_iter, 0)))
