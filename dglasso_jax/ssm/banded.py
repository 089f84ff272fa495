"""The scan-free path: the exact posterior of one recording with constant `H`, `R` and no gaps.

The precision of all the states is then block banded, with bandwidth `p`. Taking `p` steps as one
node makes it block tridiagonal with constant blocks, which `reduce_chain` solves. The inputs move
only the right-hand side. Within a node, and across a link, the newest state comes first.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from dglasso_jax._support.linalg import (
    Scalar,
    Square,
    Wide,
    identity_like,
    log_det,
    whitener,
    widen,
)
from dglasso_jax.ssm.data import Data, Variances, apply, observed_information
from dglasso_jax.ssm.posterior import Posterior, observed_variances
from dglasso_jax.ssm.reduction import reduce_chain
from dglasso_jax.ssm.window import repeated

States = Float[Array, "Nx p+K"]  # oldest first
Lagged = Float[Array, "Nx p*Nx"]
# The second moments of a state and the window before it.
Joint = Float[Array, "(p+1)*Nx (p+1)*Nx"]


class Link(NamedTuple):
    """What some steps add to the precision of their states and of the node before them."""

    own: Float[Array, "S S"]
    coupling: Float[Array, "S p*Nx"]
    onward: Float[Array, "p*Nx p*Nx"]


def link(A: Lagged, P: Square, observed: Square, steps: int) -> Link:
    n, width = A.shape
    size, shock = steps * n, jnp.hstack([identity_like(P), -A])
    shocks = jnp.vstack(
        [widen(jnp.pad(shock, ((0, 0), (i * n, 0))), size + width) for i in range(steps)]
    )
    joint = shocks.T @ (repeated(P, steps) @ shocks)
    own = joint[:size, :size] + repeated(observed, steps)
    return Link(own, joint[:size, size:], joint[size:, size:])


def right_hand_side(data: Data, AB: Wide, P: Square, R: Variances, lags: int) -> States:
    """The precision times the posterior means."""
    n = len(P)
    prior = (data.prior_precision * data.mu0).sum(1, keepdims=True)
    observed = apply(None if data.H is None else data.H.mT, data.y / R[:, None])
    b = jnp.hstack([jnp.tile(prior, lags), observed])
    if len(data.u):
        pushed = P @ AB[:, lags * n :]
        b += jnp.pad(pushed @ data.u, ((0, 0), (lags, 0)))
        for lag in range(1, lags + 1):
            pulled = AB[:, (lag - 1) * n : lag * n].T @ pushed @ data.u
            b -= jnp.pad(pulled, ((0, 0), (lags - lag, lag)))
    return b


def to_nodes(states: Float[Array, "Nx steps*nodes"], steps: int) -> Float[Array, "steps*Nx nodes"]:
    return jnp.vstack([states[:, i::steps] for i in reversed(range(steps))])


def to_states(nodes: Float[Array, "steps*Nx nodes"], n: int) -> Float[Array, "Nx steps*nodes"]:
    return nodes.reshape(-1, n, nodes.shape[1])[::-1].transpose(1, 2, 0).reshape(n, -1)


def over_steps(later: Array, cross: Array, earlier: Array, n: int) -> Joint:
    """From the covariances across a link, their sum over the steps in it."""
    joint, size = jnp.block([[later, cross], [cross.T, earlier]]), n + len(earlier)
    parts = [joint[i : i + size, i : i + size] for i in range(0, len(later), n)]
    return sum(parts[1:], parts[0])


def solve_states(
    A: Lagged, P: Square, observed: Square, prior_precision: Square, b: States
) -> tuple[States, Joint, Scalar]:
    """The means, the summed covariances and the log-determinant of the precision."""
    n, lags = len(P), A.shape[1] // len(P)
    left_over = b.shape[1] % lags
    step = link(A, P, observed, lags)
    F = repeated(prior_precision, lags) + step.onward
    D = step.own + step.onward
    Z = step.own
    nodes = to_nodes(b[:, : b.shape[1] - left_over], lags)
    if left_over:  # these steps make a smaller node, a regression on the last whole one
        tail = link(A, P, observed, left_over)
        b_tail = to_nodes(b[:, -left_over:], left_over)
        W = whitener(tail.own)
        G = -W.T @ (W @ tail.coupling)
        Z += tail.onward + tail.coupling.T @ G
        nodes = nodes.at[:, -1:].add(G.T @ b_tail)

    chain, total = reduce_chain(F, D, Z, step.coupling, nodes)
    means, joint = to_states(chain.x, n), over_steps(chain.later, chain.cross, chain.earlier, n)
    if left_over:
        cross = G @ chain.last
        means = jnp.hstack([means, to_states(G @ chain.x[:, -1:] + W.T @ (W @ b_tail), n)])
        joint += over_steps(W.T @ W + cross @ G.T, cross, chain.last, n)
        total -= log_det(W)
    return means, joint, total


def banded_posterior(data: Data, AB: Wide, P: Square, R: Variances) -> Posterior:
    n, K = len(P), data.y.shape[1]
    lags = (AB.shape[1] - len(data.u)) // n
    b = right_hand_side(data, AB, P, R, lags)
    observed = observed_information(data.H, 1 / R)
    means, joint, total = solve_states(AB[:, : lags * n], P, observed, data.prior_precision, b)
    return Posterior(
        before=jnp.vstack([means[:, lags - lag : lags - lag + K] for lag in range(1, lags + 1)]),
        after=means[:, lags:],
        earlier=joint[n:, n:],
        later=joint[:n, :n],
        cross=joint[:n, n:],
        observed=observed_variances(data.H, joint[:n, :n]),
        log_det=total,
    )
