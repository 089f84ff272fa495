"""What a shock does: impulse responses, the variance decomposition and directed coherence.

All three follow from the linear part of the model (Lütkepohl, 2005, section 2.3).
"""

import dataclasses
import importlib
from collections.abc import Callable, Iterator, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Float

from dglasso_jax._support import checks
from dglasso_jax._support.errors import warn
from dglasso_jax.analysis.results.diagnostics import companion
from dglasso_jax.analysis.results.factorisation import factorise
from dglasso_jax.analysis.results.fields import Fields, Matrix, Replicates
from dglasso_jax.analysis.results.standardised import dynamics_of

Curves = Float[np.ndarray, "points N N"]
Lags = Float[np.ndarray, "N lags*N"]

SHOCKS = ("unit", "generalised", "structural", "cholesky")
IMPACTS: dict[str, Callable[[Matrix], Matrix]] = {
    "unit": lambda Q: np.eye(len(Q)),
    "generalised": lambda Q: Q / np.sqrt(np.diag(Q)),
    "cholesky": np.linalg.cholesky,
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Response:
    """A curve for each target and source.

    Attributes:
        title: What the curves show.
        names: The variables.
        index: The steps or the frequencies along the first axis.
        values: The curves, as `[point, target, source]`.
        lower: The lower edge of a pointwise band at the bootstrap's level, or `None` without one.
        upper: Its upper edge.

    Examples:
        >>> response = dg.discover(dg.datasets.river()).impulse_responses(5)
        >>> response.values.shape, list(response.to_frame())
        ((6, 4, 4), ['step', 'source', 'target', 'value'])
    """

    title: str
    names: list[str]
    index: pd.Index
    values: Curves
    lower: Curves | None
    upper: Curves | None
    # For the picture: how much each pair matters in units of its columns, and whether the curves
    # of one target can share an axis.
    sizes: Matrix
    shared_axis: bool

    def to_frame(self) -> pd.DataFrame:
        """The curves as a long table.

        Returns:
            The columns `step` or `frequency`, `source`, `target` and `value`, and after a bootstrap
            `lower` and `upper`.

        Examples:
            >>> graphs.impulse_responses(2).to_frame().shape
            (48, 4)
        """
        point, target, source = np.indices(self.values.shape).reshape(3, -1)
        names, parts = np.array(self.names, object), {"value": self.values}
        parts |= {} if self.lower is None else {"lower": self.lower, "upper": self.upper}  # type: ignore[dict-item]
        ends = {
            self.index.name: self.index[point],
            "source": names[source],
            "target": names[target],
        }
        return pd.DataFrame(ends | {name: M.ravel() for name, M in parts.items()})

    def plot(
        self,
        axes: Any = None,
        *,
        sources: str | Sequence[str] | None = None,
        targets: str | Sequence[str] | None = None,
    ) -> Any:
        """Draw a grid with a row for each target and a column for each source.

        Args:
            axes: That many matplotlib axes, or `None` for new ones.
            sources: The variables to show. By default, up to six that have the strongest effects.
            targets: Likewise.

        Returns:
            The grid of axes.

        Examples:
            >>> graphs.impulse_responses(10).plot(sources="rain").shape
            (4, 1)
        """
        draw = importlib.import_module("dglasso_jax.plots").response
        return draw(self, axes, sources=sources, targets=targets)

    def __repr__(self) -> str:
        bands = "" if self.lower is None else ", with bands"
        return f"{self.title}: {len(self.names)} variables at {len(self.index)} points{bands}"


def _replicates(graphs: Fields) -> Replicates | None:
    """Files of formats 1 and 2 kept only the intervals, so their errors are drawn from those."""
    if graphs._replicates is not None or graphs._details.bootstrap is None:
        return graphs._replicates
    _, lower, upper = graphs._details.bootstrap
    n = len(graphs.A)
    level = 0.95
    fitted = graphs._scaling.columns.fitted
    units = graphs._scaling.units(graphs.lags + 1)
    spread = (upper - lower) / (2 * NormalDist().inv_cdf((1 + level) / 2)) / units
    spread = (spread * (graphs.weights() != 0))[fitted][..., :n][..., fitted]
    errors = spread * np.random.default_rng(0).normal(size=(400, *spread.shape))
    errors[:, :, 0] = np.tril(errors[:, :, 0]) + np.tril(errors[:, :, 0], -1).mT
    return Replicates(errors, np.asarray(level))


def _models(graphs: Fields, errors: np.ndarray) -> Iterator[tuple[Lags, Matrix]]:
    """`A` and `Q` over the fitted columns and in their units, less each of `errors`."""
    A, _, _, P, _ = dynamics_of(graphs)
    columns = graphs._scaling.columns
    A = A - graphs._details.common.reshape(A.shape)  # no shock to a variable moves a hidden cause
    scales, n = columns.scales[columns.fitted], len(P)
    for error in errors:
        sizes, axes = np.linalg.eigh(P - error[:, 0])
        Q = axes / np.maximum(sizes, np.linalg.eigvalsh(P)[0] / 4) @ axes.T
        A_in_units = (
            (A - error[:, 1:].reshape(n, -1)) * scales[:, None] / np.tile(scales, graphs.lags)
        )
        yield A_in_units, Q * np.outer(scales, scales)


def _response(
    graphs: Fields,
    title: str,
    index: pd.Index,
    curves: Callable[[Lags, Matrix], Curves],
    own: Any = 1,
    units: Any = 1,
) -> Response:
    """`curves` of the fit, with a percentile band. A column that was not fitted has only `own`."""
    columns, replicates = graphs._scaling.columns, _replicates(graphs)
    n = int(columns.fitted.sum())
    ((A, Q),) = _models(graphs, np.zeros((1, n, graphs.lags + 1, n)))
    if (radius := np.abs(np.linalg.eigvals(companion(A))).max()) >= 1:
        warn(
            f"A is unstable (spectral radius {radius:.3f}), so a shock never dies out and the "
            f"{title.lower()} mean little; difference the columns that wander or grow"
        )
    parts: list[Any] = [values := curves(A, Q)]
    if replicates is not None:
        draws = [curves(*model) for model in _models(graphs, replicates.errors)]
        shares = (1 + np.array([-1, 1]) * replicates.level) / 2
        lower, upper = np.quantile(draws, shares, axis=0, method="weibull")
        parts += [np.minimum(lower, values), np.maximum(upper, values)]
    left_out = np.multiply.outer(own * np.ones(len(index)), np.diag(~columns.fitted))
    parts = [columns.embed(M) + left_out for M in parts] + [None, None]
    sizes = np.abs(parts[0]).max(0) / units
    shared_axis = np.shape(units)[-1:] in ((), (1,))
    return Response(title, graphs.names, index, parts[0], parts[1], parts[2], sizes, shared_axis)


def _recursive_impact(Q: Matrix, parents: np.ndarray) -> Matrix:
    """`inv(I - A0) sqrt(D)`, from the regression of each shock on its parents'."""
    A0 = np.zeros_like(Q)
    for i, own in enumerate(parents):
        A0[i, own] = np.linalg.solve(Q[np.ix_(own, own)], Q[own, i])
    return np.linalg.solve(np.eye(len(Q)) - A0, np.diag(np.sqrt(np.diag(Q) - (A0 * Q).sum(1))))


def _impact(graphs: Fields, shock: str, allowed: Sequence[str]) -> Callable[[Matrix], Matrix]:
    """What each shock does within its own step, as a function of `Q`."""
    if (shock := str(shock).replace("ized", "ised")) not in allowed:
        raise ValueError(f"shock must be one of {', '.join(map(repr, allowed))}, not {shock!r}")
    if shock != "structural":
        return IMPACTS[shock]
    structural, fitted = factorise(graphs), graphs._scaling.columns.fitted
    A0, block = structural.A0[np.ix_(fitted, fitted)], np.ix_(fitted, fitted)
    exact = np.linalg.solve(np.eye(len(A0)) - A0, np.diag(np.sqrt(structural.variances[fitted])))
    # A replicate's impact differs from the fit's as their regressions on the same parents do.
    shift = exact - _recursive_impact(np.linalg.inv(graphs.P[block]), A0 != 0)
    return lambda Q: _recursive_impact(Q, A0 != 0) + shift


def _propagated(A: Lags, impact: Matrix, steps: int) -> Curves:
    n, window = len(A), np.pad(impact, ((0, A.shape[1] - len(A)), (0, 0)))
    curves = [impact]
    for _ in range(steps):
        curves.append(A @ window)
        window = np.vstack([curves[-1], window[:-n]])
    return np.array(curves)


def impulse_responses(graphs: Fields, steps: int, shock: str, cumulative: bool) -> Response:
    checks.check_count("steps", steps, least=0)
    impact = _impact(graphs, shock, SHOCKS)
    index = pd.RangeIndex(steps + 1, name="step")

    def curves(A: Lags, Q: Matrix) -> Curves:
        responses = _propagated(A, impact(Q), steps)
        return responses.cumsum(0) if cumulative else responses

    title = f"{'Cumulative responses' if cumulative else 'Responses'} to {shock} shocks"
    own = (shock == "unit") & ((index.to_numpy() == 0) | bool(cumulative))
    scales = graphs._scaling.columns.scales
    return _response(
        graphs, title, index, curves, own, scales[:, None] / (scales if shock == "unit" else 1)
    )


def variance_decomposition(graphs: Fields, steps: int, shock: str) -> Response:
    checks.check_count("steps", steps)
    impact = _impact(graphs, shock, SHOCKS[1:])
    index = pd.RangeIndex(1, steps + 1, name="step")

    def curves(A: Lags, Q: Matrix) -> Curves:
        variances = np.square(_propagated(A, impact(Q), steps - 1)).cumsum(0)
        return variances / variances.sum(2, keepdims=True)

    return _response(graphs, f"Shares of the forecast variance, by {shock} shocks", index, curves)


def partial_directed_coherence(
    graphs: Fields, frequencies: int | ArrayLike, generalised: bool
) -> Response:
    if np.ndim(frequencies) == 0:
        checks.check_count("frequencies", frequencies, least=2)  # type: ignore[arg-type]
        frequencies = np.linspace(0, 0.5, frequencies)  # type: ignore[arg-type]
    points = np.asarray(checks.as_real("frequencies", frequencies), float)
    if points.ndim != 1 or not ((points >= 0) & (points <= 0.5)).all():
        raise ValueError("frequencies must be a count, or a list in cycles per row from 0 to 0.5")
    phases = np.exp(-2j * np.pi * np.outer(points, np.arange(1, graphs.lags + 1)))

    def curves(A: Lags, Q: Matrix) -> Curves:
        n = len(A)
        sizes = np.abs(np.eye(n) - np.einsum("fl,ilj->fij", phases, A.reshape(n, -1, n)))
        sizes /= np.sqrt(np.diag(Q))[:, None] if generalised else 1
        return sizes / np.maximum(np.linalg.norm(sizes, axis=1, keepdims=True), 1e-300)

    index = pd.Index(points, name="frequency")
    return _response(graphs, "Partial directed coherences", index, curves)
