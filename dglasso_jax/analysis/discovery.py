"""From a table to named graphs, with nothing to tune."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from dglasso_jax import _checks as checks
from dglasso_jax._precision import x64
from dglasso_jax.analysis.bootstrap import Bootstrap, resample
from dglasso_jax.analysis.columns import MIN_VALUES, Columns, examine
from dglasso_jax.analysis.diagnostics import diagnose
from dglasso_jax.analysis.graphs import KINDS, Graphs
from dglasso_jax.estimation.fitting import DEFAULTS
from dglasso_jax.estimation.options import Options
from dglasso_jax.io.errors import listed, warn
from dglasso_jax.io.table import as_table
from dglasso_jax.selection.selecting import select

Edges = Iterable[Sequence[str]]


def discover(
    data: Any,
    *,
    R: ArrayLike | Mapping[str, float] | None = None,
    lambda_A: ArrayLike | None = None,
    lambda_P: ArrayLike | None = None,
    known: Edges = (),
    forbidden: Edges = (),
    bootstrap: int = 0,
    level: float = 0.95,
    seed: int = 0,
    options: Options = DEFAULTS,
    progress: bool = True,
) -> Graphs:
    """Find both graphs of a table. It centres and scales, settles `R` and selects, in float64.

    Args:
        data: A pandas or polars DataFrame, a `(K, N)` array, or a path for `read_table`.
        R: The variance of the observation noise in the data's units: a scalar, one per column
            (in order or by name) or a matrix. By default it is estimated.
        lambda_A, lambda_P: A penalty on the standardised data, in place of tuning that graph.
        known, forbidden: Edges to leave unpenalised, or to rule out. Each is `(source, target)`
            for a directed edge, or `(one, other, "undirected")`.
        bootstrap: The number of simulated series for edge frequencies and intervals; 0 for none.
        level: The coverage of those intervals.
        seed: The seed of the bootstrap.
        options: See `Options`.
        progress: Show a progress bar during a long bootstrap.
    """
    checks.check_count("bootstrap", bootstrap, least=0)
    if bootstrap == 1 or not 0 < level < 1:
        raise ValueError("bootstrap must be 0 or at least 2, and level between 0 and 1")
    table = as_table(data)
    names, values = list(table.columns), table.to_numpy()
    if len(table) < MIN_VALUES:
        raise ValueError(f"data has {len(table)} rows, but at least {MIN_VALUES} are needed")
    if len(names) > max(50, 10 * len(table)):
        raise ValueError(
            f"data has {len(table)} rows of {len(names)} variables, so it looks transposed; time "
            "runs down the rows"
        )
    columns, notes = examine(values, names)
    z = columns.standardised(values)
    arguments = {"R": _noise(R, names, columns)}
    arguments |= _penalties({"A": lambda_A, "P": lambda_P}, known, forbidden, names, columns)

    with x64():
        chosen = select(z, **arguments, options=options)
        if not np.isfinite(chosen.fit.loss):
            raise ValueError(f"the fit of {listed(names)} failed ({chosen.fit.message})")
        notes += diagnose(
            chosen, z, [name for name, kept in zip(names, columns.fitted, strict=True) if kept]
        )
        resampled = None
        if bootstrap:
            resampled, usable = resample(
                chosen,
                z,
                arguments,
                options,
                count=bootstrap,
                level=level,
                seed=seed,
                progress=progress,
            )
            if usable < bootstrap:
                notes.append(f"only {usable} of the {bootstrap} bootstrap fits succeeded")
        converged, status = bool(chosen.fit.converged), chosen.fit.message
        chosen = jax.device_get(chosen)
    for note in notes:
        warn(note)

    fit, scales = chosen.fit, columns.scales
    units = np.stack([np.outer(scales, 1 / scales), 1 / np.outer(scales, scales)])
    noise = np.asarray(fit.model.R)
    if resampled is not None:
        frequency, lower, upper = map(columns.embed, resampled)
        resampled = Bootstrap(frequency, lower * units, upper * units)
    return Graphs(
        table=table,
        A=columns.embed(np.asarray(fit.A)) * units[0],
        P=columns.embed(np.asarray(fit.P), diagonal=1) * units[1],
        R=np.square(columns.loadings) @ noise
        if noise.ndim == 1
        else columns.loadings @ noise @ columns.loadings.T,
        scores_A=columns.embed(np.asarray(chosen.scores_A)),
        scores_P=columns.embed(np.asarray(chosen.scores_P)),
        lambda_A=columns.embed(np.asarray(chosen.lambda_A)),
        lambda_P=columns.embed(np.asarray(chosen.lambda_P)),
        loss_history=np.asarray(fit.loss_history[: fit.n_iter + 1]),
        converged=converged,
        status=status,
        warnings=notes,
        path=chosen.path,
        bootstrap=resampled,
        _columns=columns,
    )


def _noise(R: Any, names: list[str], columns: Columns) -> Any:
    """`R` for the standardised fitted columns."""
    if R is None:
        return None
    if isinstance(R, Mapping | pd.Series):
        given = {str(name): value for name, value in R.items()}
        if absent := [name for name in names if name not in given]:
            raise ValueError(f"R has no variance for {listed(absent)}")
        R = [given[name] for name in names]
    n, R, scales = len(names), np.asarray(checks.as_real("R", R), float), columns.scales
    checks.check_shape("R", R, (), (n,), (n, n))
    keep = np.ix_(*[columns.fitted] * max(R.ndim, 1))
    checks.check_positive_definite("R", R[keep] if R.ndim else R)
    return (R / (np.outer(scales, scales) if R.ndim == 2 else np.square(scales)))[keep]


def _penalties(
    held: dict[str, Any], known: Edges, forbidden: Edges, names: list[str], columns: Columns
) -> dict[str, Any]:
    """The arguments of `select` that hold penalties and constrain edges."""
    n, graphs = len(names), dict(zip(KINDS, "AP", strict=True))
    fixed = {graph: np.full((n, n), np.nan) for graph in "AP"}
    for argument, edges, weight in (("known", known, 0), ("forbidden", forbidden, np.inf)):
        for edge in edges:
            parts = [str(part) for part in edge] if isinstance(edge, tuple | list) else []
            if len(parts) < 2 or parts[2:] not in ([], *([kind] for kind in KINDS)):
                raise ValueError(
                    f"each edge in {argument} must be (source, target) or (one, other, "
                    f"'undirected'), not {edge!r}"
                )
            if unknown := [name for name in parts[:2] if name not in names]:
                raise ValueError(
                    f"{argument} names {listed(unknown)}, but the variables are {listed(names, 30)}"
                )
            graph, (source, target) = (
                graphs[parts[2]] if parts[2:] else "A",
                map(names.index, parts[:2]),
            )
            if graph == "P" and source == target:
                raise ValueError(
                    f"an undirected edge in {argument} needs two variables, not {edge!r}"
                )
            if weight and fixed[graph][target, source] == 0:
                raise ValueError(f"the edge {edge!r} is both known and forbidden")
            fixed[graph][target, source] = weight
            if graph == "P":
                fixed[graph][source, target] = weight

    arguments = {}
    for graph, penalty in held.items():
        name = f"weights_{graph}" if penalty is None else f"lambda_{graph}"
        base = checks.as_real(name, 1.0 if penalty is None else penalty)
        checks.check_shape(name, base, (), (n, n))
        arguments[name] = np.where(np.isnan(fixed[graph]), base, fixed[graph])[
            np.ix_(columns.fitted, columns.fitted)
        ]
    return arguments
