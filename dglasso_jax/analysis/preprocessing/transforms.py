"""The square root or the logarithm of a skewed column, chosen as by Box and Cox (1964)."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import log_ndtr

from dglasso_jax._support.errors import listed
from dglasso_jax.analysis.preprocessing.glitches import SCALE_POINTS, find_glitches
from dglasso_jax.analysis.preprocessing.recordings import Recordings
from dglasso_jax.selection.prior import coefficient_price, misfit

Column = Float[np.ndarray, " K"]

KINDS = {"sqrt": "square root", "log": "logarithm"}
# Unless it is asked for, a transform is advised only if it takes this much off each row's deviance.
WORTH_ADVISING = 0.05


class Transform(NamedTuple):
    kind: str
    offset: float  # what a zero counts as in the slope, and what is added before a logarithm

    @classmethod
    def of(cls, kind: str, x: Column) -> "Transform":
        """Where there are zeros, the offset is a small one of the positive values."""
        if not ((x == 0).any() and (x > 0).any()):
            return cls(kind, 0.0)
        lower, upper = np.quantile(x[x > 0], [0.25, 0.75])
        return cls(kind, float(lower * lower / upper))

    def forward(self, x: Column, name: str) -> Column:
        if (outside := x < 0 if self.kind == "sqrt" else x + self.offset <= 0).any():
            raise ValueError(
                f"{name!r} holds the value {x[outside][0]:g}, which has no {KINDS[self.kind]}; "
                "make that cell missing, or change transform (--transform)"
            )
        return np.sqrt(x) if self.kind == "sqrt" else np.log(x + self.offset)

    def log_slope(self, x: Column) -> Column:
        if self.kind == "sqrt":
            return -0.5 * np.log(4 * np.where(x == 0, self.offset or 1, x))
        return -np.log(x + self.offset)

    def back(self, mean: Column, variance: Any = 0.0) -> tuple[Column, Column]:
        """The mean and the variance in the data's units, of a value that is normal after this."""
        if self.kind == "sqrt":
            return mean**2 + variance, 4 * mean**2 * variance + 2 * variance**2
        expected = np.exp(mean + variance / 2)
        return expected - self.offset, np.expm1(variance) * expected**2


def _deviance(
    x: Column,
    values: Column,
    log_slopes: Any,
    edge: float,
    rows: np.ndarray,
    recordings: Recordings,
) -> float:
    """That of `x`, if its transformed `values` are normal given their last two.

    A zero has no density, so it stands for any value below `edge`, as in Tobin (1958).
    """
    centred = values[:, None] - recordings.subject_means(values[:, None])[recordings.subjects]
    columns = recordings.lagged(centred, range(3))[rows]
    now, *past = (columns - columns.mean(0)).T
    left = now - np.transpose(past) @ np.linalg.lstsq(np.transpose(past), now)[0]
    size = np.sqrt(max(np.square(left).mean(), 1e-12 * now.var(), 1e-300))
    densities = -0.5 * np.square(left / size) - np.log(size * math.sqrt(2 * math.pi))
    below = log_ndtr((edge - values[rows] + left) / size)
    return -2 * np.where(x[rows] == 0, below, densities + log_slopes).sum()


def _gains(x: Column, recordings: Recordings) -> tuple[dict[str, float], int]:
    """What each transform takes off the deviance, and over how many rows."""
    seen = ~np.isnan(recordings.lagged(x[:, None], range(3))).any(1)
    rows = seen & (recordings.positions >= 2)
    edge = np.array([x[x > 0].min() / 2])
    if rows.sum() <= SCALE_POINTS:
        return {}, 0
    plain, gains = _deviance(x, x, 0, edge[0], rows, recordings), {}
    for kind in KINDS:
        one = Transform.of(kind, x)
        values = one.forward(x, "")
        (limit,) = one.forward(edge, "")
        gains[kind] = plain - _deviance(x, values, one.log_slope(x[rows]), limit, rows, recordings)
    return gains, int(rows.sum())


def wanted_transforms(table: pd.DataFrame, least_gain: float = 0.0) -> dict[str, str]:
    """For the columns that have one which pays, by `least_gain` a row more than its price."""
    recordings, wanted = Recordings.of(table.index), {}
    for name in table.columns[table.min() >= 0]:
        x = table[name].to_numpy()
        if len(pd.unique(x)) <= SCALE_POINTS + np.isnan(x).any():
            continue
        x = np.where(find_glitches(x[:, None], recordings)[:, 0], np.nan, x)
        gains, rows = _gains(x, recordings)
        price = 2 * coefficient_price(np.float64(rows)) * (1 + misfit(rows)) + least_gain * rows
        if gains and max(gains.values()) > price:
            wanted[name] = max(gains, key=gains.__getitem__)
    return wanted


def transform_advice(table: pd.DataFrame) -> list[str]:
    wanted = wanted_transforms(table, WORTH_ADVISING)
    parts = [
        f"the {word} of {listed(names)}"
        for kind, word in KINDS.items()
        if (names := [name for name in wanted if wanted[name] == kind])
    ]
    return [
        "skewed columns lose arrows and can make false ones, and the model fits "
        f"{' and '.join(parts)} far better; set transform='auto' (--transform auto)"
    ] * bool(parts)


def choose_transforms(
    given: Any, table: pd.DataFrame, variables: list[str]
) -> dict[str, Transform]:
    """From the `transform` of `discover`. A single word leaves the inputs as they are."""
    if not isinstance(given, Mapping):
        given = dict.fromkeys(variables, given)
    kinds = {str(name): kind for name, kind in given.items() if kind is not None}
    if unknown := [name for name in kinds if name not in table]:
        raise ValueError(
            f"transform names {listed(unknown)}, but the columns are {listed(list(table), 30)}"
        )
    for kind in kinds.values():
        if not isinstance(kind, str) or kind not in (*KINDS, "auto"):
            raise ValueError(
                "transform must be 'auto', 'log', 'sqrt' or None, or a dict of those by column, "
                f"not {kind!r}"
            )
    kinds |= wanted_transforms(table[[name for name in kinds if kinds[name] == "auto"]])
    return {
        name: Transform.of(kind, table[name].to_numpy())
        for name, kind in kinds.items()
        if kind != "auto"
    }
