"""One small table, which the reader's tests save in many ways."""

import io

import numpy as np
import pandas as pd
from pandas.testing import assert_frame_equal

DAYS = pd.date_range("2023-01-20", periods=20, name="date", unit="us")
VALUES = np.round(np.random.default_rng(0).normal(size=(20, 3)) * [1, 30, 3000], 2)
VALUES[4, 1] = np.nan
TABLE = pd.DataFrame(VALUES, DAYS, ["température", "flow rate", "c"])
CSV = TABLE.to_csv(lineterminator="\n")
HEAD, *LINES = CSV.splitlines()


def written(write, **options):
    write(buffer := io.BytesIO(), **options)
    return buffer.getvalue()


def timed(times, name="when"):
    return f"{name},v\n" + "".join(f"{time},{i * i % 7}.5\n" for i, time in enumerate(times))


def assert_is_the_table(table):
    assert_frame_equal(table, TABLE, check_freq=False)
