"""The saved form of `Graphs`: an `.npz` of plain arrays, with its text as JSON. No pickle."""

import json
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from dglasso_jax.analysis.bootstrap import Bootstrap
from dglasso_jax.analysis.columns import Columns
from dglasso_jax.io.archives import open_archive
from dglasso_jax.selection.criterion import Sweep

VERSION = 1
MATRICES = ("A", "P", "scores_A", "scores_P", "lambda_A", "lambda_P")
ARRAYS = (*MATRICES, "R", "loss_history")
TEXTS = ("converged", "status", "warnings")


def write(file: IO[bytes], fields: dict[str, Any]) -> None:
    table: pd.DataFrame = fields["table"]
    zone = getattr(table.index, "tz", None)
    text = {name: fields[name] for name in TEXTS} | {
        "names": list(table.columns),
        "time_columns": table.attrs["time_columns"],
        "index_name": None if table.index.name is None else str(table.index.name),
        "time_zone": None if zone is None else str(zone),
        "sweeps": list(fields["path"]),
    }
    groups = {"columns": fields["_columns"], "bootstrap": fields["bootstrap"]}
    groups |= {f"sweep{i}": sweep for i, sweep in enumerate(fields["path"].values())}
    arrays = {name: fields[name] for name in ARRAYS} | {
        f"{group}.{name}": value
        for group, parts in groups.items()
        if parts is not None
        for name, value in parts._asdict().items()
    }
    np.savez_compressed(
        file,
        allow_pickle=False,
        version=VERSION,
        text=json.dumps(text),
        values=table.to_numpy(),
        index=(table.index if zone is None else table.index.tz_convert(None)).to_numpy(),
        **arrays,
    )


def read(path: Path) -> dict[str, Any]:
    """The fields of the `Graphs` in `path`."""
    path.stat()  # a missing file is not a damaged one
    try:
        open_archive(path).close()
        with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
            version = int(saved["version"])
            if version <= VERSION:
                return _fields(saved)
    except Exception as error:  # zip, zlib, NumPy, JSON and pandas each raise their own kinds
        raise ValueError(f"{path} is damaged, or is not a saved result ({error})") from error
    raise ValueError(
        f"{path} has format version {version}, newer than version {VERSION} that this release "
        "reads; upgrade dglasso-jax"
    )


def _fields(saved: Any) -> dict[str, Any]:
    def group(kind: Any, prefix: str) -> Any:
        return kind(*(saved[f"{prefix}.{name}"] for name in kind._fields))

    text = json.loads(str(saved["text"]))
    index = pd.Index(saved["index"], name=text["index_name"])
    if text["time_zone"] is not None:
        index = index.tz_localize("UTC").tz_convert(text["time_zone"])
    table = pd.DataFrame(saved["values"], index, text["names"])
    table.attrs["time_columns"] = text["time_columns"]
    fields = {name: saved[name] for name in ARRAYS} | {name: text[name] for name in TEXTS}
    for name in MATRICES:
        if fields[name].shape != (table.shape[1],) * 2:
            raise ValueError(f"{name} does not match the names")
    return fields | {
        "table": table,
        "path": {name: group(Sweep, f"sweep{i}") for i, name in enumerate(text["sweeps"])},
        "bootstrap": group(Bootstrap, "bootstrap") if "bootstrap.lower" in saved else None,
        "_columns": group(Columns, "columns"),
    }
