"""The hidden causes of a result: their course, their loadings, and the warnings about them."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from dglasso_jax._support.errors import listed
from dglasso_jax.analysis.preprocessing.recordings import Values
from dglasso_jax.analysis.results.fields import Fields
from dglasso_jax.analysis.results.standardised import Standardised, standardised
from dglasso_jax.selection.result import Rival
from dglasso_jax.ssm.filtering import kalman_filter
from dglasso_jax.ssm.smoothing import rts_smoother


def cause_names(graphs: Fields) -> list[str]:
    return [f"hidden {number + 1}" for number in range(graphs.factors)]


def factor_axes(graphs: Fields) -> Float[np.ndarray, "fitted factors"]:
    """The weights that make the common factors from the columns. There are none beside states."""
    common, count = graphs._details.common, graphs.factors - len(graphs._causes.memory)
    return np.linalg.svd(common.reshape(-1, len(common)), full_matrices=False)[2][:count].T


def _factors(graphs: Fields, series: Standardised) -> tuple[Values, Float[np.ndarray, "fitted r"]]:
    """The principal components with a variance of one, and each column's regression on them."""
    z = series.recordings.filled(series.z)
    components = np.linalg.svd(z @ factor_axes(graphs), full_matrices=False)[0] * len(z) ** 0.5
    slopes = z.T @ components / len(z)
    signs = np.where(slopes.sum(0) < 0, -1, 1)
    return components * signs, slopes * signs


def _states(graphs: Fields, series: Standardised) -> Values:
    """A state acts on the next row, so at its own row's time the cause is between two states.

    The data cannot say where. A cause with no memory is dated by the row that shows it, and a slow
    one halfway.
    """
    n, memory = series.variables, np.maximum(graphs._causes.memory, 0)
    states = series.infer(rts_smoother)[0][:, n:]
    earlier = np.where(series.recordings.starts[:, None], memory * states, np.roll(states, 1, 0))
    return (earlier + memory * states) / (1 + memory)


def courses(graphs: Fields) -> pd.DataFrame:
    values = np.zeros((len(graphs.table), 0))
    if graphs._causes.memory.size:
        values = _states(graphs, standardised(graphs))
    elif graphs.factors:
        values = _factors(graphs, standardised(graphs))[0]
    return pd.DataFrame(values, graphs.table.index, cause_names(graphs))


def known_so_far(graphs: Fields) -> Values:
    """Each cause as the rows up to each one show it."""
    series = standardised(graphs)
    if graphs._causes.memory.size:
        return series.infer(kalman_filter)[0][:, series.variables :]
    return series.recordings.filled(series.z) @ factor_axes(graphs)


def strengths(graphs: Fields) -> Float[np.ndarray, "N causes"]:
    """The loadings in standard deviations of each column, at the lag where each is largest."""
    by_lag, fitted = graphs._causes.loadings, graphs._scaling.columns.fitted
    found = np.zeros((len(fitted), graphs.factors))
    if by_lag.size:
        found[fitted] = np.take_along_axis(by_lag, np.abs(by_lag).argmax(1)[:, None], 1)[:, 0]
    elif graphs.factors:
        found[fitted] = _factors(graphs, standardised(graphs))[1]
    return found


def loadings(graphs: Fields) -> pd.DataFrame:
    values = strengths(graphs) * graphs._scaling.columns.scales[:, None]
    return pd.DataFrame(values, graphs.names, cause_names(graphs))


def rival_note(rival: Rival | None, names: list[str]) -> list[str]:
    if rival is None:
        return []
    arrows = [f"{names[source]} -> {names[target]}" for target, source in np.argwhere(rival.arrows)]
    return [
        "a hidden cause explains the data about as well as some arrows do. They are kept, but "
        f"hidden={rival.causes} (--hidden {rival.causes}) would remove {listed(arrows, 12)}"
    ]
