"""General-purpose descent on DGLASSO's loss, with the gradient of `neg_log_likelihood`.

To make the contest fair, both methods get DGLASSO's start, its diagonal scaling and its test of
convergence. Each returns a `Fit` that holds the best point seen.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Int

from dglasso_jax import prox
from dglasso_jax._support import loops
from dglasso_jax._support.compilation import compiled
from dglasso_jax._support.control import choose
from dglasso_jax._support.decompositions import cholesky
from dglasso_jax._support.linalg import (
    Scalar,
    Square,
    Wide,
    diagonal,
    identity_like,
    outer,
    symmetrize,
)
from dglasso_jax.estimation import start
from dglasso_jax.estimation.arguments import prepare
from dglasso_jax.estimation.fitting import set_up
from dglasso_jax.estimation.objective import Objective, Plan, Point
from dglasso_jax.estimation.options import Options
from dglasso_jax.estimation.result import Fit, Outcome, Status, first_that_holds
from dglasso_jax.estimation.task import Task
from dglasso_jax.estimation.updates import m_step, moments_at
from dglasso_jax.ssm import likelihood
from dglasso_jax.ssm.model import Model, replace, with_coefficients

Pair = tuple[Wide, Square]  # [A B] and P

LOOSE = Options(tol=1e-3)
# The half-width, in scaled units, over which L-BFGS sees the corner of abs rounded.
CORNER = 1e-4
# A weight far above any gradient in scaled units, to stand in for infinity.
WALL = 10.0
# Each rounded corner is a stiff direction to remember, and a pair costs little beside a gradient.
MEMORY = 100
HALVINGS = 40
PATIENCE = 20


class Scaled(NamedTuple):
    """The problem per time step, in variables whose curvature is near one."""

    nll: Callable[[Pair], Scalar]
    weights: Pair
    start: Pair
    unscale: Callable[[Pair], Pair]


class Method(NamedTuple):
    state: Any
    step: Callable[[Any], Any]
    estimate: Callable[[Any], Pair]


class Progress(NamedTuple):
    state: Any
    best: Pair
    loss: Scalar
    residual: Scalar
    history: Array
    n_iter: Int[Array, ""]
    last_gain: Int[Array, ""]


def quasi_newton(
    y: ArrayLike,
    lambda_A: ArrayLike,
    lambda_P: ArrayLike,
    *,
    R: ArrayLike,
    options: Options = LOOSE,
    **known: Any,
) -> Fit:
    """optax's L-BFGS over `A` and the Cholesky factor of `P`.

    L-BFGS needs a smooth loss, so it sees `abs` with its corner rounded (Huber's function). The
    entries that end inside the corner are the zeros: they are set to zero in the result, whose
    loss is the exact one. Of `options`, it reads `tol`, `max_iter` and `scaled`.

    Args:
        y: The series, `(K, Ny)`; NaN marks a missing entry.
        lambda_A: The penalty on `A`, as for `fit`.
        lambda_P: The penalty on `P`, as for `fit`.
        R: The variance of the observation noise, as for `Model`. 0 means that there is none.
        options: How to iterate; see `Options`.
        **known: Any of `lags`, `u`, `starts`, `scales`, `H`, `mu0`, `Sigma0`, `init` and `missing`,
            as for `fit`.

    Returns:
        A `Fit`, as from `fit`.

    References:
        Nocedal and Wright (2006).

    Examples:
        >>> y = np.random.default_rng(0).normal(size=(200, 2))
        >>> fit = dg.baselines.quasi_newton(y, 10.0, 10.0, R=0.01)
        >>> fit.A.shape
        (2, 2)
    """
    task, layout = prepare(y, lambda_A, lambda_P, R=R, options=options, **known)
    return _descend(task, Plan(layout, options), _lbfgs)


def gradient_descent(
    y: ArrayLike,
    lambda_A: ArrayLike,
    lambda_P: ArrayLike,
    *,
    R: ArrayLike,
    options: Options = LOOSE,
    **known: Any,
) -> Fit:
    """Gradient steps with backtracking, each followed by soft thresholding.

    The l1 term is thus exact. A step that leaves `P` indefinite is halved like any other that
    fails. Of `options`, it reads `tol`, `max_iter` and `scaled`.

    Args:
        y: The series, `(K, Ny)`; NaN marks a missing entry.
        lambda_A: The penalty on `A`, as for `fit`.
        lambda_P: The penalty on `P`, as for `fit`.
        R: The variance of the observation noise, as for `Model`. 0 means that there is none.
        options: How to iterate; see `Options`.
        **known: Any of `lags`, `u`, `starts`, `scales`, `H`, `mu0`, `Sigma0`, `init` and `missing`,
            as for `fit`.

    Returns:
        A `Fit`, as from `fit`.

    References:
        Beck and Teboulle (2009).

    Examples:
        >>> y = np.random.default_rng(0).normal(size=(200, 2))
        >>> fit = dg.baselines.gradient_descent(y, 10.0, 10.0, R=0.01)
        >>> fit.A.shape
        (2, 2)
    """
    task, layout = prepare(y, lambda_A, lambda_P, R=R, options=options, **known)
    return _descend(task, Plan(layout, options), _proximal_gradient)


def _lbfgs(problem: Scaled) -> Method:
    eye = identity_like(problem.start[1])

    def unpack(params: Pair) -> Pair:
        L = jnp.tril(params[1], -1) + eye * jnp.exp(diagonal(params[1]))
        return params[0].astype(eye.dtype), symmetrize(L @ L.T).astype(eye.dtype)

    def loss(params: Pair) -> Scalar:
        pair = unpack(params)
        rounded = [optax.huber_loss(X, delta=CORNER) / CORNER for X in pair]
        costs = [
            (jnp.minimum(w, WALL) * X).sum() for w, X in zip(problem.weights, rounded, strict=True)
        ]
        return (problem.nll(pair) + sum(costs)).astype(float)

    def step(state: tuple) -> tuple:
        params, inner = state
        value, grad = optax.value_and_grad_from_state(loss)(params, state=inner)
        move, inner = solver.update(grad, inner, params, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(params, move), inner

    def estimate(state: tuple) -> Pair:
        def snap(X: Square, w: Square) -> Square:
            return jnp.where((jnp.abs(X) < CORNER) & (w > 0) | jnp.isinf(w), 0, X)

        return jax.tree.map(snap, unpack(state[0]), problem.weights)

    solver = optax.lbfgs(memory_size=MEMORY)
    L = cholesky(problem.start[1])
    params = problem.start[0], jnp.tril(L, -1) + eye * jnp.log(diagonal(L))
    # optax's line search works in JAX's default precision, whatever that of the problem.
    params = jax.tree.map(lambda X: X.astype(float), params)
    return Method((params, solver.init(params)), step, estimate)


def _proximal_gradient(problem: Scaled) -> Method:
    def step(state: tuple[Pair, Scalar]) -> tuple[Pair, Scalar]:
        pair, previous = state
        value, (grad_A, grad_P) = jax.value_and_grad(problem.nll)(pair)
        grad = grad_A, symmetrize(grad_P)

        def land(size: Scalar) -> Pair:
            return jax.tree.map(
                lambda X, G, w: prox.l1(X - size * G, size * w), pair, grad, problem.weights
            )

        def too_long(size: Scalar) -> Array:
            moves = jax.tree.map(jnp.subtract, land(size), pair)
            bound = sum(
                (G * D + D * D / (2 * size)).sum() for G, D in zip(grad, moves, strict=True)
            )
            return ~(problem.nll(land(size)) <= value + bound) & (size > previous * 0.5**HALVINGS)

        size = loops.while_loop(too_long, lambda size: size / 2, 1.5 * previous)
        return land(size), size

    return Method(
        (problem.start, jnp.ones((), problem.start[0].dtype)), step, lambda state: state[0]
    )


def _model(task: Task, pair: Pair) -> Model:
    return replace(with_coefficients(task.model, pair[0]), P=symmetrize(pair[1]))


def _scale(task: Task, plan: Plan, objective: Objective, first: Point) -> Scaled:
    moments, K = moments_at(objective, first, plan.layout)[0], objective.data.rows
    deviations = jnp.sqrt(diagonal(moments.Pi))
    sizes = jnp.sqrt(diagonal(moments.Phi))
    scales = outer(1 / deviations, jnp.where(sizes > 0, sizes, 1)), outer(deviations, deviations)

    def unscale(pair: Pair) -> Pair:
        return jax.tree.map(jnp.divide, pair, scales)

    def nll(pair: Pair) -> Scalar:
        return likelihood.nll(_model(task, unscale(pair)), task.series, plan.layout) / K

    weights = unscale((objective.lambda_AB / K, objective.lambda_P / K))
    return Scaled(nll, weights, jax.tree.map(jnp.multiply, first[:2], scales), unscale)


@compiled("plan", "method")
def _descend(task: Task, plan: Plan, method: Callable[[Scaled], Method]) -> Fit:
    options = plan.options
    if options.learn_R:
        raise ValueError("options.learn_R is not supported by the autodiff baselines")
    if task.lambda_H is not None:
        raise ValueError("the autodiff baselines do not learn H")
    if task.penalties != (None, None):
        raise ValueError("the autodiff baselines take no penalty but the lasso")
    objective, first = set_up(task, plan, start.profile(task.model, task.series, plan.layout.gaps))
    problem = _scale(task, plan, objective, first)
    solver = method(problem)

    def assess(pair: Pair) -> tuple[Scalar, Scalar]:
        point = Point(*pair, first.R)
        moments, readings = moments_at(objective, point, plan.layout)
        update = m_step(
            objective, point, moments, readings, Plan(plan.layout, Options()), jnp.asarray(False)
        )
        return moments.nll + objective.penalty(point), update.residual

    def iterate(old: Progress) -> Progress:
        state, n_iter = solver.step(old.state), old.n_iter + 1
        pair = problem.unscale(solver.estimate(state))
        new = Progress(state, pair, *assess(pair), old.history, n_iter, n_iter)
        new = choose(new.loss < old.loss, new, old._replace(state=state, n_iter=n_iter))
        later = jnp.arange(options.max_iter + 1) >= n_iter
        return new._replace(history=jnp.where(later, new.loss, new.history))

    def status(now: Progress) -> Outcome:
        return first_that_holds(
            Status.max_iter,
            (task.status != Status.max_iter, task.status),
            (~jnp.isfinite(now.loss), Status.numerical_failure),
            (now.residual <= objective.tol, Status.converged),
            (now.n_iter - now.last_gain >= PATIENCE, Status.stalled),
        )

    loss, residual = assess(first[:2])
    history, zero = jnp.full(options.max_iter + 1, loss), jnp.int32(0)
    end = loops.while_loop(
        lambda now: (status(now) == Status.max_iter) & (now.n_iter < options.max_iter),
        iterate,
        Progress(solver.state, first[:2], loss, residual, history, zero, zero),
    )
    return Fit(_model(task, end.best), end.loss, end.history, end.n_iter, end.residual, status(end))
