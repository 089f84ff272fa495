"""A table, fitted or new, as the fitted model sees it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from dglasso_jax._support.checks import MAX_SCANNED
from dglasso_jax._support.devices import for_tables
from dglasso_jax._support.precision import x64
from dglasso_jax.analysis.arguments import first_covariance
from dglasso_jax.analysis.preprocessing.clock import Clock
from dglasso_jax.analysis.preprocessing.quality import without_stuck_rows
from dglasso_jax.analysis.preprocessing.recordings import Recordings, Values
from dglasso_jax.analysis.preprocessing.study import input_values
from dglasso_jax.analysis.results.dynamics import Dynamics
from dglasso_jax.analysis.results.fields import Fields
from dglasso_jax.analysis.results.new_data import new_table
from dglasso_jax.selection.hidden import bordered
from dglasso_jax.ssm.filtering import kalman_filter
from dglasso_jax.ssm.model import Model


class Standardised(NamedTuple):
    """Any hidden states come after the fitted variables, as columns of `z` that are all gaps."""

    dynamics: Dynamics
    Sigma0: Any
    values: pd.DataFrame  # the variables in the units of the model
    clock: Clock
    z: Values
    u: Values
    offsets: Values  # the baseline of z
    scales: Float[np.ndarray, " K"]

    @property
    def index(self) -> pd.Index:
        return self.values.index

    @property
    def variables(self) -> int:
        return self.offsets.shape[1]

    def innovations(self) -> Values:
        """What the earlier rows leave unexplained, over each row's scale; NaN in the gaps."""
        errors = self.z - self.infer(kalman_filter)[2]
        return errors[:, : self.variables] / self.scales[:, None]

    @property
    def recordings(self) -> Recordings:
        starts = np.zeros(len(self.z), bool)
        starts[: len(self.index)] = Recordings.of(self.index).starts
        return Recordings(starts, np.zeros(len(starts), int))

    def last_recording(self) -> "Standardised":
        rows = slice(-self.recordings.lengths[-1], None)
        parts = {name: getattr(self, name)[rows] for name in ("z", "u", "offsets", "scales")}
        return self._replace(values=self.values.iloc[rows], **parts)

    def extended(self, u: Values) -> "Standardised":
        """With as many unseen rows of scale one as `u` has further rows."""
        more = len(u) - len(self.z)
        z = np.pad(self.z, ((0, more), (0, 0)), constant_values=np.nan)
        return self._replace(z=z, u=u, scales=np.pad(self.scales, (0, more), constant_values=1))

    def infer(self, function: Callable[..., Any]) -> list[np.ndarray]:
        """The filter or the smoother. Gaps fill the series up to a power of two, so few compile."""
        A, B, nonlinear, P, R = self.dynamics
        K = len(self.z)
        recordings, size = self.recordings, 2 ** (K - 1).bit_length()
        size = size if size * A.shape[1] ** 2 <= MAX_SCANNED else K
        driving = recordings.lagged(self.u, range(self.dynamics.lags + 1))
        u = np.hstack([driving, nonlinear.columns(self.z, recordings)])

        def filled(M: np.ndarray, fill: Any) -> np.ndarray:
            return np.concatenate([M, np.full((size - K, *M.shape[1:]), fill, M.dtype)])

        # Each row of the filling is a recording, so that an unstable model cannot overflow there.
        rows = {"starts": filled(recordings.starts, True), "scales": filled(self.scales, 1)}
        rows |= {"u": filled(u, 0)} if u.size else {}
        with for_tables():
            B = np.hstack([B, nonlinear.coefficients])
            model = Model(A, P, R, Sigma0=self.Sigma0, B=B if B.size else None)
            found = jax.device_get(function(model, filled(self.z, np.nan), **rows, missing=True))
        return [
            M[:K] if name in ("means", "covs", "cross_covs", "obs_means", "obs_covs") else M
            for name, M in found._asdict().items()
        ]


def dynamics_of(graphs: Fields) -> Dynamics:
    n, columns = len(graphs.A), graphs._scaling.columns
    scales, fitted = columns.scales, columns.fitted
    terms, block = graphs.strengths()[fitted], np.ix_(fitted, fitted)
    A, B = terms[:, 1:, :n][..., fitted] + graphs._details.common, terms[..., n:]
    products = np.outer(scales, scales)
    R = (graphs.R / products)[block] if graphs.R.ndim == 2 else (graphs.R / scales**2)[fitted]
    P = (graphs.P * products)[block]
    return Dynamics(A.reshape(len(A), -1), B.reshape(len(B), -1), graphs._nonlinear, P, R)


def standardised(graphs: Fields, data: Any = None, causal: bool = False) -> Standardised:
    """The fitted table with its masks and its scales, or else `data` as it is.

    If `causal`, nothing in a row may depend on a later one, as a mask, a scale or a filled input
    does.
    """
    scaling, table, clock = graphs._scaling, graphs._modelled, graphs._clock
    values = without_stuck_rows(table[graphs.names].to_numpy(), graphs.names, table.index)[0].copy()
    values[*graphs._outliers.T] = np.nan
    z = scaling.columns.standardised(values) - scaling.offsets(clock)[0]
    Sigma0, scales = first_covariance(z, graphs._recordings), graphs._scales
    if data is not None:
        table, clock = new_table(graphs, data)
        table = graphs._measurement.modelled(table)
    if causal or data is not None:
        values, scales = table[graphs.names].to_numpy(), np.ones(len(table))
    offsets, input_offsets = scaling.offsets(clock)
    z = scaling.columns.standardised(values) - offsets
    inputs = input_values(table, graphs.inputs, Recordings.of(table.index), causal)
    u = np.nan_to_num(scaling.standardised_inputs(inputs, input_offsets))
    dynamics = dynamics_of(graphs).with_causes(graphs._causes)
    if hidden := len(graphs._causes.memory):
        Sigma0 = bordered(np.dot(Sigma0, np.eye(z.shape[1])), hidden)
        z = np.pad(z, ((0, 0), (0, hidden)), constant_values=np.nan)
    return Standardised(dynamics, Sigma0, table[graphs.names], clock, z, u, offsets, scales)


def as_model(graphs: Fields) -> Model:
    """In the data's units. A column that was left out of the fit is white noise of size one."""
    series = standardised(graphs)
    columns = graphs._scaling.columns
    hidden = len(graphs._causes.memory)
    A, B, _, P, R = series.dynamics
    lags = graphs.lags
    n = len(graphs.A)
    states = np.append(columns.fitted, np.ones(hidden, bool))
    # These take the standardised states to all the states in their units, and back.
    up = np.diag(np.append(columns.scales, np.ones(hidden)))[:, states]
    down, idle = np.linalg.pinv(up), np.diag(1.0 * ~states)
    B = up @ B / np.tile(graphs._scaling.deviations[n:], lags + 1)
    R = graphs.R if R.ndim == 1 else (up @ R @ up.T + idle)[:n, :n]
    with x64():
        return Model(
            up @ A @ np.kron(np.eye(lags), down),
            down.T @ P @ down + idle,
            R,
            H=np.eye(n, n + hidden) if hidden else None,
            Sigma0=np.dot(up, series.Sigma0) @ up.T + idle,
            B=B if B.size else None,
        )
