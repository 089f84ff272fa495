"""The result of `discover`."""

import dataclasses
import importlib
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from dglasso_jax.analysis.results import edges as edge_lists
from dglasso_jax.analysis.results import prediction, storage, summary
from dglasso_jax.analysis.results.fields import Fields
from dglasso_jax.analysis.results.prediction import Band
from dglasso_jax.io.atomic import write_atomically

if TYPE_CHECKING:
    import networkx as nx


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Graphs(Fields):
    """Two named graphs, in the data's own units.

    A column that was left out of the fit has no edge, and 1 on the diagonal of `P`.

    Attributes:
        table: The data as they were read. Time is the index, or with recordings its last level.
        names, inputs: The N variables, and the columns that only drive them.
        A: `A[i, j]` is the effect of `names[j]` on `names[i]` one step later.
        A_lags, lags: The same at every lag, `(lags, N, N)`, and the longest lag. Both `A` and
            `A_lags` hold only the linear part.
        B, B_lags: The effect of each input at the same step, and at every lag from zero.
        P: The precision of the shocks. A negative entry is a positive tie.
        R: The variances of the observation noise, or the matrix that was given.
        scores_A, scores_P: The evidence for every pair in standard errors, over all lags.
        p_values_A, p_values_P: The chance of such evidence for a pair with no edge.
        seasons, trends: The periods that were removed, in rows, and the columns with a trend.
        factors: The number of common factors held in every equation.
        lambda_A, lambda_P: The penalties, on the standardised data.
        loss_history: The loss along the final fit.
        converged, status: Whether that fit converged, and why it stopped.
        warnings: What `discover` warned of.
        path: As in `Selection`.
        bootstrap: `None`, or `frequency`, `lower` and `upper`, each stacked for `A` and for `P`.
    """

    @property
    def A_lags(self) -> Float[np.ndarray, "lags N N"]:
        return self.weights()[:, 1:, : len(self.A)].swapaxes(0, 1)

    @property
    def links(self) -> Bool[np.ndarray, "N N"]:
        """Whether there is an edge at any lag, linear or not, laid out like `A`."""
        return (self.A_lags != 0).any(0) | self._nonlinear_edges.weights.any(1)

    @property
    def B_lags(self) -> Float[np.ndarray, "lags+1 N Nu"]:
        return self.weights()[..., len(self.A) :].swapaxes(0, 1)

    @property
    def B(self) -> Float[np.ndarray, "N Nu"]:
        return self.B_lags[0]

    @property
    def seasons(self) -> list[float]:
        return [rows for _, rows in summary.seasons(self)]

    @property
    def trends(self) -> list[str]:
        return summary.columns_with(self, None)

    @property
    def scales(self) -> pd.Series:
        """The size of each row's shocks beside the usual; all ones if the rows are alike."""
        return pd.Series(self._scales, self.table.index, name="scale")

    @property
    def outliers(self) -> pd.DataFrame:
        """The `time`, `column` and `value` of each cell that was taken as missing."""
        return summary.outliers(self)

    @property
    def shifts(self) -> pd.DataFrame:
        """The `time`, `column` and `size` of each step in level that was removed."""
        return summary.shifts(self)

    def edges(self, *, zeros: bool = False, strength: bool = False) -> pd.DataFrame:
        """The edges by falling score: `source`, `target`, `kind`, `weight`, `score`, and last
        `lag`, `p_value` and `form`.

        `kind` is `"directed"` for an entry of `A` or `B` at one lag, self-loops included, and
        `"undirected"` for one of `P`; `weight` is that entry. If `form` is `"nonlinear"`, it is the
        standard deviation of what the edge adds to its target. A bootstrap adds `frequency`, and
        for a linear edge `lower` and `upper`.

        Args:
            zeros: List every possible edge.
            strength: Add the unit-free `strength`: the weight in standard deviations for a
                directed edge, and the partial correlation for an undirected one.
        """
        return edge_lists.edge_table(self, zeros, strength)

    def to_networkx(self, kind: str | None = None) -> "nx.Graph":
        """A `MultiDiGraph` of all edges, with each undirected one listed once.

        An edge's key is its kind, or `"directed, lag 2"` and so on at a lag other than one,
        with `", nonlinear"` after it for such an edge.
        `kind="directed"` gives a `DiGraph` with each pair's edge of highest score, and
        `"undirected"` a `Graph`.
        """
        return edge_lists.as_networkx(self, kind)

    def plot(self, axes: Any = None) -> Any:
        """Draw both graphs on a pair of matplotlib axes, and return those."""
        # Loaded here, since matplotlib is slow to import. The plots know nothing of this class.
        return importlib.import_module("dglasso_jax.plots").graphs(self, axes)

    def smooth(self) -> Band:
        """The signal at every time, gaps included, without the observation noise."""
        return prediction.smooth(self)

    def forecast(self, steps: int, inputs: Any = None) -> Band:
        """The next `steps` rows of the last recording, observation noise included.

        Args:
            inputs: The inputs' values at those times: a table or a mapping by name, or an array
                of shape `(steps, Nu)`.
        """
        return prediction.forecast_table(self, steps, inputs)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything, the table included, to one `.npz` file for `load`."""
        write_atomically({Path(path): lambda file: storage.write(file, self)})

    def __repr__(self) -> str:
        return summary.as_text(self)

    def _repr_html_(self) -> str:
        return summary.as_html(self)


def load(path: str | os.PathLike[str]) -> Graphs:
    """Read what `Graphs.save` wrote. A damaged file, or a newer format, raises `ValueError`."""
    return Graphs(**storage.read(Path(path)))
