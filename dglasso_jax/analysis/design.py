"""The call of `select` for a prepared table, and its answer laid out by lag.

A table of terms has the axes `[target, lag, source]`. Its sources are the variables and then the
inputs, and the variables at lag zero stand for the ties.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dglasso_jax._support import checks
from dglasso_jax.analysis.preprocessing.columns import Columns
from dglasso_jax.analysis.preprocessing.preparation import Prepared
from dglasso_jax.analysis.preprocessing.recordings import Recordings, Values
from dglasso_jax.analysis.structure import Structure

Terms = Float[np.ndarray, "... N lags+1 N+Nu"]


class Design(NamedTuple):
    """Regressors beside the variables' past: the inputs at every lag, then the factors' past."""

    recordings: Recordings
    inputs: Values
    factors: Float[np.ndarray, "N r"]
    lags: int

    def regressors(self, z: Values) -> Values | None:
        driving = self.recordings.lagged(self.inputs, range(self.lags + 1))
        if self.factors.size:
            common = self.recordings.filled(z) @ self.factors
            driving = np.hstack([driving, self.recordings.lagged(common, range(1, self.lags + 1))])
        return driving if driving.size else None

    def as_terms(self, AB: np.ndarray, P: np.ndarray) -> Terms:
        """`[A B]` and `P`, or anything of their shapes, as one table. The factors are left out."""
        (*lead, n, _), p, nu = AB.shape, self.lags, self.inputs.shape[1]
        A, B, _ = np.split(AB, [p * n, p * n + (p + 1) * nu], axis=-1)
        variables = np.concatenate([P[..., None, :], A.reshape(*lead, n, p, n)], axis=-2)
        return np.concatenate([variables, B.reshape(*lead, n, p + 1, nu)], axis=-1)

    def common_part(self, AB: np.ndarray) -> Float[np.ndarray, "N lags N"]:
        """What the factors add to `A`."""
        n, r = self.factors.shape
        return AB[:, AB.shape[1] - self.lags * r :].reshape(n, self.lags, r) @ self.factors.T


def first_covariance(z: Values, recordings: Recordings) -> np.ndarray | float:
    """`Sigma0`. With many recordings it matters, so it is then the columns' own covariance."""
    if len(recordings.lengths) == 1:
        return 1.0
    filled = np.nan_to_num(z)
    return 0.99 * filled.T @ filled / len(z) + np.diag(1 - 0.99 * np.square(filled).mean(0))


def held_lags(lambda_A: Any, variables: int) -> int | None:
    """The lags that the shape of a given penalty implies."""
    width = np.shape(lambda_A)[-1] if np.ndim(lambda_A) == 2 else 0
    return width // variables if width > variables else None


def _held(name: str, penalty: Any, columns: Columns, lags: int) -> Float[np.ndarray, "N lags N"]:
    n, values = len(columns.fitted), np.asarray(checks.as_real(name, penalty), float)
    checks.check_shape(name, values, (), *dict.fromkeys([(n, n), (n, lags * n)]))
    by_lag = np.broadcast_to(values.reshape(n, -1, n) if values.ndim else values, (n, lags, n))
    return by_lag[columns.fitted][..., columns.fitted]


def select_arguments(
    prepared: Prepared, structure: Structure, fixed: Terms, R: Any, lambda_A: Any, lambda_P: Any
) -> dict[str, Any]:
    """The arguments of `select` that are the same for every series like the prepared one."""
    (z, _, recordings, scaling), lags = prepared, structure.lags
    n, arguments = z.shape[1], {"R": R, "shrinkage": structure.shrinkage}
    for graph, penalty, given in (
        ("A", lambda_A, fixed[:, 1:, :n]),
        ("P", lambda_P, fixed[:, :1, :n]),
    ):
        name = f"weights_{graph}" if penalty is None else f"lambda_{graph}"
        base = 1.0 if penalty is None else _held(name, penalty, scaling.columns, given.shape[1])
        arguments[name] = np.where(np.isnan(given), base, given).reshape(n, -1)
    of_inputs = np.where(np.isnan(fixed[..., n:]), 1, fixed[..., n:]).reshape(n, -1)
    arguments["weights_B"] = np.pad(of_inputs, ((0, 0), (0, lags * structure.factors.shape[1])))
    starts = recordings.starts if len(recordings.lengths) > 1 else None
    return arguments | {"starts": starts, "Sigma0": first_covariance(z, recordings)}
