"""The saved form of `Graphs`: an `.npz` of plain arrays, with its text as JSON. No pickle."""

import contextlib
import json
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from dglasso_jax.analysis.preprocessing.baseline import Baseline
from dglasso_jax.analysis.preprocessing.clock import Term
from dglasso_jax.analysis.preprocessing.columns import Columns
from dglasso_jax.analysis.preprocessing.measurement import Measurement
from dglasso_jax.analysis.preprocessing.study import Scaling
from dglasso_jax.analysis.results.bootstrap import Bootstrap
from dglasso_jax.analysis.results.dynamics import Nonlinear
from dglasso_jax.analysis.results.fields import (
    Chances,
    Details,
    Fields,
    NonlinearEdges,
    Origin,
    Replicates,
)
from dglasso_jax.analysis.results.migrations import MIGRATIONS, Arrays, with_defaults
from dglasso_jax.io.archives import open_archive
from dglasso_jax.selection.functions import Basis, Terms
from dglasso_jax.selection.result import Causes, ThresholdPath

VERSION = 4
MATRICES = ("A", "P", "scores_A", "scores_P", "p_values_A", "p_values_P", "lambda_P")
ARRAYS = (*MATRICES, "lambda_A", "R", "loss_history")
TEXTS = ("converged", "status", "warnings", "inputs", "factors")
DETAILS = ("weights", "scores", "p_values", "common")

PRIVATE = ("scales", "outliers", "constraints", "same_step")


def write(file: IO[bytes], graphs: Fields) -> None:
    table, scaling, details = graphs.table, graphs._scaling, graphs._details
    levels = [_pack_level(table.index.get_level_values(i)) for i in range(table.index.nlevels)]
    text = {name: getattr(graphs, name) for name in TEXTS} | {
        "names": list(table.columns),
        "attrs": _plain(table.attrs),
        "index": [description for description, _ in levels],
        "sweeps": list(graphs.path),
        "terms": scaling.baseline.terms,
        "measurement": graphs._measurement,
        "origin": graphs._origin and _plain(graphs._origin._asdict()),
    }
    groups: dict[str, Any] = {
        "columns": scaling.columns,
        "bootstrap": graphs.bootstrap,
        "term_bootstrap": details.bootstrap,
        "chances": graphs._chances,
        "causes": graphs._causes,
        "replicates": graphs._replicates,
        "nonlinear_edges": graphs._nonlinear_edges,
    }
    groups |= {f"sweep{i}": curve for i, curve in enumerate(graphs.path.values())}
    arrays = {name: getattr(graphs, name) for name in ARRAYS}
    arrays |= {f"index{i}": values for i, (_, values) in enumerate(levels)}
    arrays |= {f"terms.{name}": getattr(details, name) for name in DETAILS}
    arrays |= {"inputs.means": scaling.input_means, "inputs.scales": scaling.input_scales}
    arrays |= {f"baseline.{name}": getattr(scaling.baseline, name) for name in Baseline._fields[1:]}
    arrays |= {name: getattr(graphs, f"_{name}") for name in PRIVATE} | _pack_nonlinear(
        graphs._nonlinear
    )
    for group, parts in groups.items():
        arrays |= {} if parts is None else _pack_group(parts, group)
    arrays |= {"version": VERSION, "text": json.dumps(text), "values": table.to_numpy()}
    np.savez_compressed(file, **arrays)


def _plain(value: Any) -> Any:
    """In the types of JSON. A user may put any object in `attrs`, and such a one becomes text."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        return value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    return value if isinstance(value, str | int | float | None) else str(value)


def _pack_group(parts: Any, prefix: str) -> Arrays:
    return {f"{prefix}.{name}": M for name, M in parts._asdict().items()}


def _pack_nonlinear(nonlinear: Nonlinear) -> Arrays:
    basis = nonlinear.basis._replace(terms=np.array(nonlinear.basis.terms))  # type: ignore[arg-type]
    return _pack_group(basis, "nonlinear") | {"nonlinear.coefficients": nonlinear.coefficients}


def _zone_name(zone: Any, times: pd.DatetimeIndex) -> str:
    """A name that pandas reads back: the zone's own, or else a fixed offset, or else UTC."""
    local = times.tz_localize(None)
    _, region, city = str(zone).rstrip("')").rpartition("zoneinfo/")  # dateutil names a file
    for name in (city if region else str(zone), f"{times[0]:%z}"[:5], "UTC"):
        with contextlib.suppress(Exception):  # each library of zones raises its own kind
            if (times.tz_convert(name).tz_localize(None) == local).all():
                return name
    return "UTC"


def _pack_level(level: pd.Index) -> tuple[dict[str, Any], np.ndarray]:
    zone = getattr(level, "tz", None)
    values = (level if zone is None else level.tz_convert(None)).to_numpy()
    description = {
        "name": None if level.name is None else str(level.name),
        "time_zone": None if zone is None else _zone_name(zone, level),
    }
    return description, values.astype(str) if values.dtype == object else values


def _unpack_level(description: dict[str, Any], values: np.ndarray) -> pd.Index:
    level, zone = pd.Index(values, name=description["name"]), description["time_zone"]
    return level if zone is None else level.tz_localize("UTC").tz_convert(zone)


def read(path: Path) -> dict[str, Any]:
    """The fields of the `Graphs` in `path`."""
    path.stat()  # a missing file is not a damaged one
    try:
        open_archive(path).close()
        with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
            version = int(saved["version"])
            if version <= VERSION:
                arrays, text = dict(saved), json.loads(str(saved["text"]))
                for migrate in MIGRATIONS[version - 1 :]:
                    arrays, text = migrate(arrays, text)
                return _fields(*with_defaults(arrays, text))
    except Exception as error:  # zip, zlib, NumPy, JSON and pandas each raise their own kinds
        raise ValueError(f"{path} is damaged, or is not a saved result ({error})") from error
    raise ValueError(
        f"{path} has format version {version}, newer than version {VERSION} that this release "
        "reads; upgrade dglasso-jax"
    )


def _group(arrays: Arrays, kind: Any, prefix: str) -> Any:
    return kind(*(arrays[f"{prefix}.{name}"] for name in kind._fields))


def _optional(arrays: Arrays, kind: Any, prefix: str) -> Any:
    return _group(arrays, kind, prefix) if f"{prefix}.{kind._fields[0]}" in arrays else None


def _nonlinear(arrays: Arrays) -> Nonlinear:
    basis = _group(arrays, Basis, "nonlinear")
    return Nonlinear(basis._replace(terms=Terms(*basis.terms)), arrays["nonlinear.coefficients"])


def _table(arrays: Arrays, text: dict[str, Any]) -> pd.DataFrame:
    levels = [_unpack_level(level, arrays[f"index{i}"]) for i, level in enumerate(text["index"])]
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    table = pd.DataFrame(arrays["values"], index, text["names"])
    table.attrs = text["attrs"]
    return table


def _scaling(arrays: Arrays, text: dict[str, Any]) -> Scaling:
    terms = [Term(*term) for term in text["terms"]]
    baseline = Baseline(terms, *(arrays[f"baseline.{name}"] for name in Baseline._fields[1:]))
    columns = _group(arrays, Columns, "columns")
    return Scaling(columns, arrays["inputs.means"], arrays["inputs.scales"], baseline)


def _fields(arrays: Arrays, text: dict[str, Any]) -> dict[str, Any]:
    table = _table(arrays, text)
    measurement = Measurement.from_json(text["measurement"])
    variables = measurement.modelled(table[:0]).shape[1] - len(text["inputs"])
    for name in MATRICES:
        if arrays[name].shape != (variables, variables):
            raise ValueError(f"{name} does not match the names")
    details = {name: arrays[f"terms.{name}"] for name in DETAILS}
    return {
        **{name: arrays[name] for name in ARRAYS},
        **{name: text[name] for name in TEXTS},
        "table": table,
        "path": {
            name: _group(arrays, ThresholdPath, f"sweep{i}")
            for i, name in enumerate(text["sweeps"])
        },
        "bootstrap": _optional(arrays, Bootstrap, "bootstrap"),
        "_scaling": _scaling(arrays, text),
        "_details": Details(**details, bootstrap=_optional(arrays, Bootstrap, "term_bootstrap")),
        "_measurement": measurement,
        "_origin": text.get("origin") and Origin(**text["origin"]),
        "_causes": _group(arrays, Causes, "causes"),
        "_chances": _group(arrays, Chances, "chances"),
        "_nonlinear": _nonlinear(arrays),
        "_nonlinear_edges": _group(arrays, NonlinearEdges, "nonlinear_edges"),
        "_replicates": _optional(arrays, Replicates, "replicates"),
        **{f"_{name}": arrays[name] for name in PRIVATE},
    }
