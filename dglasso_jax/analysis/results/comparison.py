"""The result of `compare`."""

import dataclasses
import importlib
import textwrap
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from dglasso_jax._support.errors import listed
from dglasso_jax.analysis.differences import Support, adjusted
from dglasso_jax.analysis.preprocessing.constraints import KINDS
from dglasso_jax.analysis.preprocessing.study import Terms
from dglasso_jax.analysis.results.graphs import Graphs
from dglasso_jax.analysis.results.summary import SHOWN

COLUMNS = ("source", "target", "kind", "lag", "p_value")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Several groups, fitted on the same lags and terms, and the evidence that they differ.

    Attributes:
        graphs: The fit of each group, by its name.
        warnings: What `compare` warned of.

    Examples:
        >>> comparison = dg.compare(dg.datasets.river(), window=500)
        >>> list(comparison.graphs)
        ['2015-01-01 to 2016-05-14', '2016-05-15 to 2017-09-26']
    """

    graphs: dict[Hashable, Graphs]
    warnings: list[str]
    _listed: Support  # each edge once
    _p_values: Terms
    _p_value: float

    @property
    def p_value(self) -> float:
        """The chance of such differences if the groups share both graphs."""
        return self._p_value

    def edges(self, *, strength: bool = False) -> pd.DataFrame:
        """The edges that any group has, from the one that differs most surely.

        Args:
            strength: Add each group's unit-free strength, as a last column `"<group> strength"`.
                Unlike its weight, the strength of a tie has the natural sign.

        Returns:
            The columns `source`, `target`, `kind` and `lag`, then each group's weight under its
            name, and the `p_value` of their difference. A tie is tested on its partial correlation.
            The p-value is NaN where the groups have too few complete rows for a test.

        Examples:
            >>> list(dg.compare({"wet": graphs.table[:500], "dry": graphs.table[500:]}).edges())
            ['source', 'target', 'kind', 'lag', 'wet', 'dry', 'p_value']
        """
        first, at = next(iter(self.graphs.values())), np.nonzero(self._listed)
        target, lag, source = at
        names = np.array(first.names + first.inputs, object)
        kind = np.array(KINDS)[1 * ((lag == 0) & (source < len(first.names)))]
        keys = names[source], names[target], kind, lag
        table: dict[Hashable, Any] = dict(zip(COLUMNS, keys, strict=False))
        weights = {name: graphs.weights()[at] for name, graphs in self.graphs.items()}
        frame = pd.DataFrame({**table, **weights, "p_value": self._p_values[at]})
        for name, graphs in self.graphs.items() if strength else ():
            frame[f"{name} strength"] = graphs.strengths()[at]
        return frame.sort_values("p_value", kind="stable", ignore_index=True)

    def differences(self, level: float = 0.05) -> Terms:
        """The edges that differ, with the false discovery rate held to `level`.

        Args:
            level: The share of those edges that may be expected to differ only by chance.

        Returns:
            A table `[target, lag, source]` of changes in strength: from the earlier to the later
            of the two groups that lie furthest apart. It is zero for the other edges.

        Examples:
            >>> bool(dg.compare(dg.datasets.river(), window=500).differences().any())
            False
        """
        strengths = np.array([graphs.strengths() for graphs in self.graphs.values()])
        differs, n = np.zeros(self._listed.shape, bool), len(self._listed)
        differs[self._listed] = adjusted(self._p_values[self._listed]) < level
        differs[:, 0, :n] |= differs[:, 0, :n].T
        return (
            differs * np.ptp(strengths, axis=0) * np.sign(strengths.argmax(0) - strengths.argmin(0))
        )

    def plot(self, axes: Any = None) -> Any:
        """Draw the groups' graphs side by side on one layout, and what differs.

        Args:
            axes: As for `plots.groups`.

        Returns:
            The grid of axes.

        Examples:
            >>> grid = dg.compare(dg.datasets.river(), window=500).plot()
        """
        return importlib.import_module("dglasso_jax.plots").groups(self, axes)

    def __repr__(self) -> str:
        edges, names = self.edges(), [str(name) for name in self.graphs]
        differing = int((adjusted(edges.p_value.to_numpy()) < 0.05).sum())
        pairs = edges.source + np.where(edges.kind == "directed", " -> ", " -- ") + edges.target
        shown = edges.iloc[:, 3:].set_axis(pairs).head(SHOWN)
        body = shown.to_string(float_format="{:.3g}".format, max_cols=8) if len(edges) else "none"
        lines = [
            f"{len(names)} groups: {listed(names)}",
            f"That they share both graphs has a p-value of {self.p_value:.2g}.",
            f"{differing} of {len(edges)} edges differ, at a false discovery rate of 5%.",
            f"\nThe weights (up to {SHOWN}, by p-value):\n{textwrap.indent(body, '  ')}",
        ]
        return "\n".join(lines + [f"\nWarning: {note}" for note in self.warnings])
