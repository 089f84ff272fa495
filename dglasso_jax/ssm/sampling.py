"""Whole paths of the states, drawn from their posterior."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from dglasso_jax._support.checks import check_count, check_size
from dglasso_jax._support.compilation import compiled
from dglasso_jax._support.devices import on_their_device
from dglasso_jax.ssm.model import Model, replace
from dglasso_jax.ssm.series import Layout, Series, bind, refuse_hidden_gaps
from dglasso_jax.ssm.simulation import draw
from dglasso_jax.ssm.smoothing import marginals
from dglasso_jax.ssm.spans import as_suits_the_device

# The smoother also makes covariances, so paths are drawn in groups that hold this many entries.
GROUP_ENTRIES = 2**20


@on_their_device
def sample_states(
    key: PRNGKeyArray,
    model: Model,
    y: ArrayLike,
    samples: int,
    *,
    u: ArrayLike | None = None,
    starts: ArrayLike | None = None,
    scales: ArrayLike | None = None,
    missing: bool | None = None,
    native: bool = True,
    parallel: bool | None = None,
) -> Float[Array, "samples K Nx"]:
    """Draw paths of the states, given the whole series.

    Each draw simulates states and observations with no mean, and adds to those states the smoothed
    mean of what the observations leave of `y`. The simulated path of an unstable model grows, and
    the draw then loses as many digits.

    Args:
        key: A JAX random key.
        model: The model.
        y: The observations, `(K, Ny)`; NaN marks a missing entry.
        samples: How many paths to draw. It is static.
        u: The inputs, `(K, Nu)`, if the model has a `B`. Row k acts on `x_k`.
        starts: `(K,)` booleans, True on the first row of each recording.
        scales: `(K,)` positive numbers, each the size of its row's state noise.
        missing: Whether `y` has gaps. `None` looks at a concrete `y` and assumes that a traced one
            has none; a traced NaN then spreads to the result.
        native: Use the C++ kernels on a CPU, if they were built.
        parallel: Whether to run in parallel over time; see `Options`.

    Returns:
        Independent paths, `(samples, K, Nx)`.

    References:
        Durbin and Koopman (2002).

    Examples:
        >>> model = dg.Model(A=0.8 * np.eye(2), P=np.eye(2), R=0.1)
        >>> _, y = dg.simulate(jax.random.key(0), model, 200)
        >>> dg.sample_states(jax.random.key(1), model, y, 30).shape
        (30, 200, 2)
    """
    check_count("samples", samples)
    model, series, layout = bind(
        model, y, u, starts, missing, scales=scales, scans=True, native=native, parallel=parallel
    )
    check_size("the array of all the paths", samples * len(series.y), len(model.mu0))
    return _sample(key, model, series, layout, samples)


def _draw(key: PRNGKeyArray, model: Model, series: Series, parallel: bool) -> tuple[Array, Array]:
    return draw(key, model, len(series.y), None, series.starts, series.scales, parallel)


@compiled("layout", "samples")
def _sample(key: PRNGKeyArray, model: Model, series: Series, layout: Layout, samples: int) -> Array:
    model = refuse_hidden_gaps(model, series, layout)
    centred = replace(model, mu0=jnp.zeros_like(model.mu0), B=None)

    def one(key: PRNGKeyArray) -> Float[Array, "K Nx"]:
        states, seen = as_suits_the_device(
            _draw, layout.parallel, model.A.shape[-1], key, centred, series
        )
        return states + marginals(model, series._replace(y=series.y - seen), layout).means

    together = min(max(GROUP_ENTRIES // (len(series.y) * model.A.shape[-1] ** 2), 1), samples)
    return jax.lax.map(one, jax.random.split(key, samples), batch_size=together)
