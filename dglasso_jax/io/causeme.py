"""CauseMe's experiment archives and result files."""

import bz2
import io
import json
import re
import zipfile
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dglasso_jax._checks import check_size
from dglasso_jax.io.archives import DAMAGE, open_archive
from dglasso_jax.io.atomic import write_atomically
from dglasso_jax.io.errors import TableError, warn
from dglasso_jax.io.text import decode

GAP = 999.0
NAME = re.compile(r"(?P<model>.+)_N-(?P<variables>\d+)_T-(?P<steps>\d+)")


class Experiment(NamedTuple):
    name: str
    model: str
    files: list[str]
    series: Float[np.ndarray, "B K N"]


def read_experiment(path: Path) -> Experiment:
    """Every series of an archive, in the sorted order of the file names, with NaN in the gaps."""
    named = NAME.match(path.stem)
    try:
        shape = (int(named["steps"]), int(named["variables"])) if named else None
        source = "the archive's name"
        with open_archive(path) as archive:
            files = sorted(filter(_is_series, archive.namelist()))
            if not files:
                raise TableError("holds no series")
            series = []
            for file in files:
                series.append(_read_series(archive, file))
                if shape is None:
                    shape, source = series[0].shape, file
                if series[-1].shape != shape:
                    raise TableError(
                        "{} has {} rows of {} values, but {} says {} rows of {}".format(
                            file, *series[-1].shape, source, *shape
                        )
                    )
    except ValueError as error:
        raise TableError(f"{path}: {error}") from error
    model, stack = named["model"] if named else path.stem, np.stack(series)
    if "miss" in model.lower():
        stack[stack == GAP] = np.nan
    elif (stack == GAP).any():
        warn(f"{path}: 999 is read as a number, since the experiment's name has no 'miss' in it")
    return Experiment(path.stem, model, files, stack)


def _is_series(name: str) -> bool:
    hidden = any(
        part.startswith((".", "__MACOSX")) and part != ".." for part in PurePosixPath(name).parts
    )
    return not name.endswith("/") and not hidden


def _read_series(archive: zipfile.ZipFile, file: str) -> Float[np.ndarray, "K N"]:
    try:
        raw = archive.read(file)
    except DAMAGE as error:
        raise TableError(f"{file} is damaged ({error})") from error
    rows: list[np.ndarray] = []
    try:
        for number, line in enumerate(io.StringIO(decode(raw, None), newline=None), 1):
            if not (cells := line.split()):
                continue
            check_size("the series", len(rows) + 1, len(cells))
            if rows and len(cells) != len(rows[0]):
                raise TableError(
                    f"row {number} has {len(cells)} values, but the first has {len(rows[0])}"
                )
            try:
                rows.append(np.array(cells, float))
            except ValueError as error:
                raise TableError(f"row {number} is not all numbers ({str(error)[:80]})") from None
        if not rows:
            raise TableError("is empty")
    except ValueError as error:
        raise TableError(f"{file}: {error}") from error
    return np.stack(rows)


def write_result(
    path: Path,
    experiment: Experiment,
    scores: Float[np.ndarray, "B N N"],
    *,
    method_sha: str,
    parameters: str,
    seconds: float,
) -> None:
    """Write `scores`, laid out like `A`. A batch has one time, which the series share evenly."""
    result = {
        "method_sha": method_sha,
        "parameter_values": parameters,
        "model": experiment.model,
        "experiment": experiment.name,
        # CauseMe's entry [i, j] is the link i -> j: the transpose of A.
        "scores": scores.mT.reshape(len(scores), -1).tolist(),
        "runtimes": [seconds / len(scores)] * len(scores),
    }
    packed = bz2.compress(json.dumps(result, allow_nan=False).encode())
    write_atomically({path: lambda file: file.write(packed)})
