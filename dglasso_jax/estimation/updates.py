"""One M-step: the blocks in turn, each minimising its majorant of the loss."""

import dataclasses
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from dglasso_jax._linalg import Scalar, Square, diagonal, epsilon, inverse, symmetrize
from dglasso_jax.estimation.options import Options
from dglasso_jax.solvers.admm import admm
from dglasso_jax.solvers.dykstra import dykstra
from dglasso_jax.solvers.problems import Precision, Problem, Transition, least_subgradient
from dglasso_jax.ssm.statistics import Evidence, Moments, Variances, e_step

Rule = Literal["penalised", "closed_form", "fixed"]


@dataclasses.dataclass(frozen=True)
class Blocks:
    """Which blocks move, and how. DGLASSO and its relatives differ in nothing else."""

    A: Rule = "penalised"
    P: Rule = "penalised"


class Point(NamedTuple):
    A: Square
    P: Square
    R: Variances


class Objective(NamedTuple):
    data: Evidence
    lambda_A: Square
    lambda_P: Square
    R_range: tuple[Variances, Variances] | None  # None if R is known
    tol: Scalar | float


class Update(NamedTuple):
    safe: Point  # its loss is no higher
    bold: Point  # the same with a scoring step for R, which has no such guarantee
    gradient: Point  # of the nll per time step, at the old point
    residual: Scalar  # of the old point


class NoiseUpdate(NamedTuple):
    safe: Variances
    bold: Variances
    gradient: Variances
    squared_residual: Scalar | float


def update_noise(objective: Objective, R: Variances, moments: Moments) -> NoiseUpdate:
    """EM's step for `R`, and Fisher scoring's.

    EM's step shrinks like `R^2`, so near zero it is small however steep the likelihood is. The
    scoring step is not, so it is the one that measures the distance from stationarity.
    """
    if objective.R_range is None:
        return NoiseUpdate(R, R, jnp.zeros_like(R), 0.0)
    share = objective.data.counts / objective.data.y.shape[1]
    excess = jnp.where(share > 0, moments.noise - R, 0)
    visible = jnp.maximum(1 - moments.noise_spread / R, epsilon(R) ** 0.5)
    safe, bold = (jnp.clip(R + excess / v, *objective.R_range) for v in (1, jnp.square(visible)))
    squared = (0.5 * share * jnp.square((bold - R) * visible / R)).sum()
    return NoiseUpdate(safe, bold, -0.5 * share * excess / R / R, squared)


def solve(problem: Problem, rule: Rule, options: Options, active: Bool[Array, ""]) -> Square:
    if rule == "closed_form":
        return problem.unpenalised() / problem.scale
    solver = dykstra if options.solver == "dykstra" else admm
    return (
        solver(problem, active, tol=options.inner_tol, max_iter=options.inner_max_iter)
        / problem.scale
    )


def m_step(
    objective: Objective,
    point: Point,
    moments: Moments,
    options: Options,
    blocks: Blocks,
    wanted: Bool[Array, ""],
) -> Update:
    """Measure how far `point` is from stationarity and, if that is `wanted` and far, move on.

    By Fisher's identity the majorant has the gradient of the loss. The residual is the size of
    the least subgradient in the majorant's own metric, so units and collinearity do not hide it.
    """
    A, P, R = point
    K, Q = objective.data.y.shape[1], inverse(P)
    weights_A, weights_P = objective.lambda_A / K, objective.lambda_P / K
    transition = Transition.at(
        A, P, moments.Phi, moments.Gamma, weights_A, options.theta_A * K, options.scaled
    )
    noise = update_noise(objective, R, moments)
    gradient = Point(transition.gradient * transition.scale, 0.5 * (moments.Pi - Q), noise.gradient)

    squared = noise.squared_residual
    if blocks.A != "fixed":
        slope = least_subgradient(transition.gradient, transition.weights, A)
        squared += jnp.square(transition.hessian.dual_norm(slope))
    if blocks.P != "fixed":
        slope = P @ least_subgradient(gradient.P, weights_P, P)
        squared += 2 * jnp.abs((slope * slope.T).sum())
    # Moments that rounding has blurred cannot vouch for a smaller residual.
    residual = jnp.maximum(jnp.sqrt(squared / len(A)), moments.error)
    # Past these bounds Cholesky can pass an indefinite P, and a rising loss can seem to fall.
    trusted = (epsilon(P) * diagonal(P * Q).sum() < 0.1) & (moments.error < 0.01)
    residual = jnp.where(trusted, residual, jnp.inf)  # which the driver rejects
    active = wanted & ((residual > objective.tol) | (options.step_tol is not None))

    Pi = moments.Pi
    if blocks.A != "fixed":
        A = solve(transition, blocks.A, options, active)
        if blocks == Blocks() and not options.accelerate:
            moments = e_step(objective.data, A, P, R)
            Pi, noise = moments.Pi, update_noise(objective, R, moments)
        else:
            move = A - point.A
            Pi = symmetrize(Pi + (move @ moments.Phi - 2 * moments.Gamma) @ move.T)
    if blocks.P != "fixed":
        precision = Precision.at(P, Q, Pi, weights_P, options.theta_P * K, options.scaled)
        P = solve(precision, blocks.P, options, active)
    return Update(Point(A, P, noise.safe), Point(A, P, noise.bold), gradient, residual)
