"""`fit` for many series."""

from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import ArrayLike

from dglasso_jax import _checks as checks
from dglasso_jax.estimation.arguments import prepare
from dglasso_jax.estimation.fitting import DEFAULTS, fit
from dglasso_jax.estimation.options import Options
from dglasso_jax.estimation.result import Fit
from dglasso_jax.estimation.sharding import map_series


def fit_batch(
    ys: ArrayLike,
    lambda_A: ArrayLike,
    lambda_P: ArrayLike,
    *,
    R: ArrayLike,
    H: ArrayLike | None = None,
    mu0: ArrayLike | None = None,
    Sigma0: ArrayLike | None = None,
    init: tuple[ArrayLike, ArrayLike] | None = None,
    missing: bool | None = None,
    options: Options = DEFAULTS,
    chunk_size: int | None = None,
    progress: bool = True,
) -> Fit:
    """`fit` on every series of `ys`, `(B, K, Ny)`. Returns a `Fit` with a leading axis.

    The penalties and `init` are shared, or have a leading axis of length `B`; the rest is shared.
    A bad series sets its own status and changes no other result. Under `jax.distributed`, every
    process makes the same call and gets the whole result.

    Args:
        chunk_size: How many series each device takes at a time.
        progress: Show a progress bar if the work takes more than a few seconds.
    """
    ys = as_batch(ys)
    B = len(ys)
    shared: dict[str, Any] = {"R": R, "H": H, "mu0": mu0, "Sigma0": Sigma0}
    shared = {name: M if M is None else checks.as_real(name, M) for name, M in shared.items()}
    own: dict[str, Any] = {}
    for name, given in (("lambda_A", lambda_A), ("lambda_P", lambda_P)):
        value = given if given is None else checks.as_real(name, given)
        is_own = np.ndim(value) in (1, 3) and np.shape(value)[0] == B
        (own if is_own else shared)[name] = value
    if isinstance(init, tuple | list):
        init = jax.tree.map(np.asarray, tuple(checks.as_real("init", M) for M in init))
    is_own = isinstance(init, tuple) and all(np.ndim(M) == 3 and np.shape(M)[0] == B for M in init)
    (own if is_own else shared)["init"] = init

    # Shared arguments are traced below, so this is the only chance to raise on their values.
    harmless: dict[str, Any] = {"lambda_A": 0.0, "lambda_P": 0.0, "init": None}
    blank = np.broadcast_to(np.zeros((), ys.dtype), ys.shape[1:])
    prepare(blank, **(harmless | shared), missing=missing, options=options)
    static = {"missing": missing, "options": options}
    return map_series(
        fit, {"y": ys, **own}, shared, static, chunk_size=chunk_size, progress=progress
    )


def as_batch(ys: ArrayLike) -> np.ndarray:
    batch = checks.as_real("ys", ys)
    if not checks.is_concrete(batch):
        raise ValueError(
            "ys is traced, but fit_batch runs on the host; use jax.vmap(fit) under jit"
        )
    if np.ndim(batch) != 3 or 0 in batch.shape:
        raise ValueError(f"ys must be of shape (B, K, Ny), not {np.shape(batch)}")
    checks.check_size("each series of ys", *batch.shape[1:])
    if isinstance(batch, jax.Array) and not batch.is_fully_addressable:
        batch = multihost_utils.process_allgather(batch, tiled=True)
    return np.asarray(batch)
