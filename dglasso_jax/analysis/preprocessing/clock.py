"""The trend, the seasonal waves and the steps, as functions of a table's time."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from dglasso_jax.analysis.preprocessing.recordings import Recordings

# The lengths of the calendar's periods, in days.
CALENDAR = {"year": 365.25, "week": 7.0, "day": 1.0}
MAX_HARMONICS = 12
# A period must fit this often into the span of the data.
LEAST_CYCLES = 2

Period = str | float  # one of CALENDAR, or a number of rows


class Term(NamedTuple):
    """One harmonic of a period. With no period it is the trend, or a step at `first_row`."""

    period: Period | None
    harmonic: int = 1
    first_row: int | None = None  # a step lasts to the end of its subject

    @property
    def shape(self) -> tuple:
        """What the harmonics of one season have in common."""
        return self.period, self.first_row

    @property
    def parameters(self) -> int:
        return 1 if self.period is None else 2


TREND = Term(None)


class Clock(NamedTuple):
    steps: Float[np.ndarray, " K"]  # since the earliest date, or since the recording's start
    dates: pd.DatetimeIndex | None  # in local time
    step_days: float  # NaN without dates
    # Each row's place in the fitted table. A new row has that of its subject's last row before it.
    rows: Int[np.ndarray, " K"]
    subjects: Int[np.ndarray, " K"]  # -1 for one that was not fitted
    positions: Int[np.ndarray, " K"]  # in the recording
    fitted_subjects: Int[np.ndarray, " fitted"]

    @classmethod
    def of(cls, index: pd.Index, subject_level: int | None = None) -> "Clock":
        """The clock of a table that is fitted."""
        recordings = Recordings.of(index, subject_level)
        times = index.get_level_values(-1)
        positions, subjects = recordings.positions, recordings.subjects
        places, follows = (np.arange(len(index)), subjects, positions, subjects), positions[1:] > 0
        if not isinstance(times, pd.DatetimeIndex) or not follows.any():
            return cls(positions.astype(float), None, np.nan, *places)
        days = np.asarray((times - times.min()) / pd.Timedelta(days=1))
        step = float(np.diff(days)[follows].mean())
        steps = positions.astype(float) if follows.all() else days / step
        return cls(steps, times.tz_localize(None), step, *places)

    def continued(self, times: pd.Index) -> "Clock":
        """The clock of the `times` that follow the last row."""
        ahead = np.arange(1, len(times) + 1)
        return self._replace(
            steps=self.steps[-1] + ahead,
            dates=None if self.dates is None else pd.DatetimeIndex(times).tz_localize(None),
            rows=self.rows[-1] + 0 * ahead,
            subjects=self.subjects[-1] + 0 * ahead,
            positions=self.positions[-1] + ahead,
        )

    def rows_in(self, period: Period) -> float:
        return CALENDAR[period] / self.step_days if isinstance(period, str) else period

    def calendar_periods(self) -> list[Period]:
        """Those that the dates resolve, and span often enough."""
        span = np.ptp(self.steps) + 1
        return [name for name in CALENDAR if 1.9 < self.rows_in(name) < 1.01 * span / LEAST_CYCLES]

    def harmonics(self, period: Period, most: int) -> list[Term]:
        count = min(int(self.rows_in(period) / 2 + 0.05), MAX_HARMONICS, most)
        daily = period == "week" and "day" in self.calendar_periods()
        return [Term(period, h) for h in range(1, count + 1) if not (daily and h % 7 == 0)]

    def cycles(self, period: Period) -> Float[np.ndarray, " K"]:
        """How far each row is through `period`."""
        if not isinstance(period, str) or self.dates is None:
            return self.steps / float(period)
        if period == "year" and self.step_days > 27:  # months differ in length, and count as equal
            return np.asarray(self.dates.month - 1) / 12
        day = np.asarray((self.dates - self.dates.normalize()) / pd.Timedelta(days=1))
        if period == "year":
            return np.asarray((self.dates.day_of_year - 1 + day) / (365 + self.dates.is_leap_year))
        return day if period == "day" else np.asarray(self.dates.day_of_week + day) / 7

    def basis(self, terms: list[Term]) -> Float[np.ndarray, "K terms 2"]:
        """A cosine and a sine for each wave. A trend or a step has zeros for the sine."""
        periods = {term.period for term in terms if term.period is not None}
        cycles = {period: self.cycles(period) for period in periods}
        columns = np.zeros((len(self.steps), len(terms), 2))
        for slot, (period, harmonic, first) in enumerate(terms):
            if first is not None:
                columns[:, slot, 0] = (self.rows >= first) & (
                    self.subjects == self.fitted_subjects[first]
                )
            elif period is None:
                columns[:, slot, 0] = self.steps
            else:
                angles = 2 * np.pi * (harmonic * cycles[period] % 1)
                columns[:, slot] = np.column_stack([np.cos(angles), np.sin(angles)])
        # At two rows a cycle one of the pair is rounding error, which must not be fitted.
        return np.where(np.abs(columns) < 1e-9, 0, columns)
