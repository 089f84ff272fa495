"""One M-step: the blocks in turn, each minimising its majorant of the loss."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from dglasso_jax._linalg import Scalar, Square, Wide, diagonal, epsilon, inverse, symmetrize
from dglasso_jax.estimation.objective import Objective, Plan, Point, Rule
from dglasso_jax.estimation.options import Options
from dglasso_jax.solvers.admm import admm
from dglasso_jax.solvers.dykstra import dykstra
from dglasso_jax.solvers.problems import Precision, Problem, Transition, least_subgradient
from dglasso_jax.ssm.data import Variances
from dglasso_jax.ssm.moments import Moments, e_step


class Update(NamedTuple):
    mm_step: Point  # its loss is no higher
    scoring_step: Point  # the same with Fisher scoring for R, which has no such guarantee
    gradient: Point  # of the nll per time step, at the old point
    residual: Scalar  # of the old point


class NoiseUpdate(NamedTuple):
    mm_step: Variances
    scoring_step: Variances
    gradient: Variances
    squared_residual: Scalar | float


def update_noise(objective: Objective, R: Variances, moments: Moments) -> NoiseUpdate:
    """EM's step for `R`, and Fisher scoring's.

    EM's step shrinks like `R^2`, so near zero it is small however steep the likelihood is. The
    scoring step is not, so it is the one that measures the distance from stationarity.
    """
    if objective.R_range is None:
        return NoiseUpdate(R, R, jnp.zeros_like(R), 0.0)
    share, scale = objective.data.counts / objective.data.rows, jnp.where(R == 0, 1, R)
    excess = jnp.where(share > 0, moments.noise - R, 0)
    visible = jnp.maximum(1 - moments.noise_spread / scale, epsilon(R) ** 0.5)
    em, scoring = (jnp.clip(R + excess / v, *objective.R_range) for v in (1, jnp.square(visible)))
    squared = (0.5 * share * jnp.square((scoring - R) * visible / scale)).sum()
    return NoiseUpdate(em, scoring, -0.5 * share * excess / scale / scale, squared)


def solve(problem: Problem, rule: Rule, options: Options, active: Bool[Array, ""]) -> Wide:
    if rule == "closed_form":
        return problem.unpenalised() / problem.scale
    solver = dykstra if options.solver == "dykstra" else admm
    found = solver(problem, active, tol=options.inner_tol, max_iter=options.inner_max_iter)
    return found / problem.scale


def residual_at(
    objective: Objective,
    plan: Plan,
    point: Point,
    Q: Square,
    moments: Moments,
    transition: Transition,
    noise: NoiseUpdate,
) -> Scalar:
    """How far `point` is from stationarity; infinite if rounding leaves that unknown.

    By Fisher's identity the majorant has the gradient of the loss. The residual is the size of
    the least subgradient in the majorant's own metric, so units and collinearity do not hide it.
    """
    P, squared = point.P, noise.squared_residual
    if plan.A != "fixed":
        slope = least_subgradient(transition.gradient, transition.weights, point.AB)
        squared += jnp.square(transition.hessian.dual_norm(slope))
    if plan.P != "fixed":
        weights = objective.lambda_P / objective.data.rows
        slope = P @ least_subgradient(0.5 * (moments.Pi - Q), weights, P)
        squared += 2 * jnp.abs((slope * slope.T).sum())
    # Moments that rounding has blurred cannot vouch for a smaller residual.
    residual = jnp.maximum(jnp.sqrt(squared / len(P)), moments.error)
    # Past these bounds Cholesky can pass an indefinite P, and a rising loss can seem to fall.
    trusted = (epsilon(P) * diagonal(P * Q).sum() < 0.1) & (moments.error < 0.01)
    return jnp.where(trusted, residual, jnp.inf)


def m_step(
    objective: Objective, point: Point, moments: Moments, plan: Plan, wanted: Bool[Array, ""]
) -> Update:
    """Measure how far `point` is from stationarity and, if that is `wanted` and far, move on."""
    (AB, P, R), Pi, options, K = point, moments.Pi, plan.options, objective.data.rows
    Q, noise = inverse(P), update_noise(objective, R, moments)
    transition = Transition.at(
        AB,
        P,
        moments.Phi,
        moments.Gamma,
        objective.lambda_AB / K,
        options.theta_A * K,
        options.scaled,
    )
    gradient = Point(transition.gradient * transition.scale, 0.5 * (Pi - Q), noise.gradient)
    residual = residual_at(objective, plan, point, Q, moments, transition, noise)
    active = wanted & ((residual > objective.tol) | (options.step_tol is not None))

    if plan.A != "fixed":
        AB = solve(transition, plan.A, options, active)
        if plan.A == plan.P == "penalised" and not options.accelerate:  # the paper's second E-step
            moments = e_step(objective.data, AB, P, R, plan.layout)
            Pi, noise = moments.Pi, update_noise(objective, R, moments)
        else:
            move = AB - point.AB
            Pi = symmetrize(Pi + (move @ moments.Phi - 2 * moments.Gamma) @ move.T)
    if plan.P != "fixed":
        precision = Precision.at(
            P, Q, Pi, objective.lambda_P / K, options.theta_P * K, options.scaled
        )
        P = solve(precision, plan.P, options, active)
    return Update(Point(AB, P, noise.mm_step), Point(AB, P, noise.scoring_step), gradient, residual)
