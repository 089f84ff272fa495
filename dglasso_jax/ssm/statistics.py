"""The E-step in the paper's terms."""

import functools
from typing import NamedTuple

import jax
from jaxtyping import Array, ArrayLike, Float

from dglasso_jax._support.batching import in_groups
from dglasso_jax._support.compilation import compiled
from dglasso_jax._support.devices import on_their_device
from dglasso_jax._support.linalg import Scalar, Square, Wide, symmetrize
from dglasso_jax._support.precision import full_precision
from dglasso_jax.native import Use
from dglasso_jax.ssm.data import gather, group_size
from dglasso_jax.ssm.model import Model, coefficients, has_varying_dynamics
from dglasso_jax.ssm.moments import e_step
from dglasso_jax.ssm.series import Layout, Series, bind


class Statistics(NamedTuple):
    """Means over `k = 1..K` of posterior moments, and the negative log-likelihood.

    With the regressors `z_k = [x_{k-1}, .., x_{k-p}, u_k]`, `Psi` is the mean of `E[x_k x_k']`,
    `Delta` of `E[x_k z_k']` and `Phi` of `E[z_k z_k']`. Each row is divided by `s_k^2`.
    """

    Psi: Square
    Delta: Wide
    Phi: Float[Array, "D D"]
    nll: Scalar


def _statistics(model: Model, series: Series, layout: Layout) -> Statistics:
    data, R = gather(model, series, layout)
    AB = coefficients(model)
    moments = e_step(data, AB, symmetrize(model.P), R, layout)
    Delta = moments.Gamma + AB @ moments.Phi
    Psi = symmetrize(moments.Pi + (moments.Gamma + Delta) @ AB.T)
    return Statistics(Psi, Delta, moments.Phi, moments.nll)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _differentiable(model: Model, series: Series, layout: Layout) -> Statistics:
    return in_groups(group_size(model, series, layout), _statistics, model, series, layout=layout)


@_differentiable.defjvp
@full_precision
def _by_the_scan(layout: Layout, primals: tuple, tangents: tuple) -> tuple[Statistics, Statistics]:
    # The reduction's loops have no fixed length, so reverse mode cannot run through them.
    scanned = functools.partial(_statistics, layout=layout._replace(gaps=True, kernels=Use.never))
    return jax.jvp(scanned, primals, tangents)


@compiled("layout")
def _compiled(model: Model, series: Series, layout: Layout) -> Statistics:
    return _differentiable(model, series, layout)


@on_their_device
def sufficient_statistics(
    model: Model,
    y: ArrayLike,
    *,
    u: ArrayLike | None = None,
    starts: ArrayLike | None = None,
    scales: ArrayLike | None = None,
    missing: bool | None = None,
    native: bool = True,
    parallel: bool | None = None,
) -> Statistics:
    """The exact E-step: the posterior moments that a fit needs.

    With the regressors `z_k = [x_{k-1}, .., x_{k-p}, u_k]`, and each row divided by `s_k^2`:

        Psi = mean of E[x_k x_k'],    Delta = mean of E[x_k z_k'],    Phi = mean of E[z_k z_k']

    Args:
        model: The model.
        y: The observations, `(K, Ny)`; NaN marks a missing entry.
        u: The inputs, `(K, Nu)`, if the model has a `B`. Row k acts on `x_k`.
        starts: `(K,)` booleans, True on the first row of each recording.
        scales: `(K,)` positive numbers, each the size of its row's state noise.
        missing: Whether `y` has gaps. `None` looks at a concrete `y` and assumes that a traced one
            has none; a traced NaN then spreads to the result.
        native: Use the C++ kernels on a CPU, if they were built.
        parallel: Whether to run in parallel over time; see `Options`.

    Returns:
        `Psi`, `Delta`, `Phi` and the negative log-likelihood `nll`.

    References:
        Shumway and Stoffer (1982).

    Examples:
        >>> model = dg.Model(A=0.8 * np.eye(2), P=np.eye(2), R=0.1)
        >>> _, y = dg.simulate(jax.random.key(0), model, 200)
        >>> _, Delta, Phi, _ = dg.sufficient_statistics(model, y)
        >>> bool(np.allclose(Delta @ np.linalg.inv(Phi), model.A, atol=0.2))  # one step of EM
        True
    """
    model, series, layout = bind(
        model, y, u, starts, missing, scales=scales, native=native, parallel=parallel
    )
    if has_varying_dynamics(model):
        raise ValueError(
            "these statistics serve a fit of one A, B and P, but the model's vary in time; "
            "rts_smoother gives the moments of each row"
        )
    return _compiled(model, series, layout)
