"""The result of `discover`."""

import dataclasses
import functools
import importlib
import os
from collections.abc import Hashable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Bool, Float

from dglasso_jax.analysis.results import edges as edge_lists
from dglasso_jax.analysis.results import effects, prediction, storage, summary
from dglasso_jax.analysis.results import hidden as causes
from dglasso_jax.analysis.results.between import between_subjects
from dglasso_jax.analysis.results.fields import Fields
from dglasso_jax.analysis.results.methods import methods
from dglasso_jax.analysis.results.prediction import Band
from dglasso_jax.analysis.results.standardised import as_model
from dglasso_jax.analysis.results.subject import one_subject, subject_keys
from dglasso_jax.io.atomic import write_atomically
from dglasso_jax.ssm.model import Model

if TYPE_CHECKING:
    import networkx as nx

    from dglasso_jax.analysis.results.responses import Response
    from dglasso_jax.analysis.results.structural import Structural


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Graphs(Fields):
    """Two named graphs, in the data's own units. Matrices are `[target, source]`.

    A column that was left out of the fit has no edge, and 1 on the diagonal of `P`. The weights of
    a transformed column are in the units that it has after the transform.

    Attributes:
        table: The data as they were read. Time is the index, or with recordings its last level.
        names: The N variables.
        inputs: The columns that only drive them.
        A: `A[i, j]` is the linear effect of `names[j]` on `names[i]` one step later.
        lags: The longest lag.
        P: The precision of the shocks. A negative entry is a positive tie.
        R: The variances of the observation noise, or the matrix that was given.
        scores_A: The evidence for each arrow in standard errors, over all lags, linear or not.
        scores_P: The evidence for each tie.
        p_values_A: The chance of such evidence for a pair with no arrow.
        p_values_P: The same for a pair with no tie.
        probabilities: The chance that each pair has an arrow, given the data and the model.
        factors: The number of hidden causes.
        lambda_A: The penalties on `A`, on the standardised data.
        lambda_P: Those on `P`.
        loss_history: The loss along the final fit.
        converged: Whether that fit converged.
        status: Why it stopped.
        warnings: What `discover` warned of.
        path: As in `Selection`.
        bootstrap: `None`, or `frequency`, `lower` and `upper`, each stacked for `A` and for `P`.

    Examples:
        >>> graphs = dg.discover(dg.datasets.river())
        >>> graphs.names, graphs.A.shape
        (['rain', 'upper', 'lower', 'algae'], (4, 4))
    """

    @property
    def A_lags(self) -> Float[np.ndarray, "lags N N"]:
        """The linear effects at every lag from one."""
        return self.weights()[:, 1:, : len(self.A)].swapaxes(0, 1)

    @property
    def links(self) -> Bool[np.ndarray, "N N"]:
        """Whether there is an edge at any lag, linear or not."""
        return (self.A_lags != 0).any(0) | self._nonlinear_edges.weights.any(1)

    @property
    def B_lags(self) -> Float[np.ndarray, "lags+1 N Nu"]:
        """The effect of each input at every lag from zero."""
        return self.weights()[..., len(self.A) :].swapaxes(0, 1)

    @property
    def B(self) -> Float[np.ndarray, "N Nu"]:
        """The effect of each input at the same step."""
        return self.B_lags[0]

    @property
    def model(self) -> Model:
        """The linear part of the fit as a `Model` in float64, over `names` and in the data's units.

        It describes the table less its means and whatever else was removed. Its `A` holds all the
        lags, with what any common factors add. Its `B` is for the inputs at each lag from zero,
        side by side. Hidden causes are further states, which its `H` leaves out.
        """
        return as_model(self)

    @property
    def hidden(self) -> pd.DataFrame:
        """Each hidden cause at every time, given the whole table. A cause has a variance of one."""
        return causes.courses(self)

    @property
    def loadings(self) -> pd.DataFrame:
        """The direct effect of each hidden cause on each variable, at its strongest lag."""
        return causes.loadings(self)

    @property
    def transforms(self) -> dict[str, str]:
        """The columns that were transformed, each with `"log"` or `"sqrt"`."""
        return {name: one.kind for name, one in self._measurement.transforms.items()}

    @property
    def indicators(self) -> pd.DataFrame:
        """For each column that is an indicator: its `variable`, its `loading` and its `noise`."""
        return summary.indicators(self)

    @property
    def readings(self) -> pd.DataFrame:
        """The variables in the data's units. A latent one is a weighted mean of its indicators."""
        return summary.readings(self)

    @property
    def seasons(self) -> list[float]:
        """The periods that were removed, in rows."""
        return [rows for _, rows in summary.seasons(self)]

    @property
    def trends(self) -> list[str]:
        """The columns from which a trend was removed."""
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

    @functools.cached_property
    def _effects(self) -> effects.Effects:
        return effects.subject_effects(self)

    @property
    def subjects(self) -> list[Hashable]:
        """The key of each subject. The list is empty if the table has none."""
        return subject_keys(self)

    @property
    def heterogeneity(self) -> Float[np.ndarray, "lags N N"]:
        """The standard deviation of each entry of `A_lags` over the subjects."""
        scales = self._scaling.columns.scales
        return self._heterogeneity_strengths * scales[:, None] / scales

    @property
    def _heterogeneity_strengths(self) -> Float[np.ndarray, "lags N N"]:
        return effects.spread_of_strengths(self, self._effects)

    @functools.cached_property
    def between(self) -> Float[np.ndarray, "N N"]:
        """The sparse partial correlations of the subjects' means; zero with under four subjects."""
        return between_subjects(self)

    def subject(self, key: Hashable) -> "Graphs":
        """One subject's own graphs, drawn towards the shared ones.

        An effect that is the same in all subjects keeps its shared value and evidence. One that
        varies gets its posterior mean for this subject, even if the shared graph lacks it. Its
        score is that mean in posterior deviations, and its probability is one less its p-value.

        Args:
            key: One of `subjects`.

        Returns:
            A whole result on that subject's rows. `edges()` has the ends of each weight's 95%
            interval as `lower` and `upper`.

        References:
            Swamy (1970).

        Examples:
            >>> rivers = [dg.datasets.river(seed=seed, flushing=seed % 2) for seed in range(6)]
            >>> shared = dg.discover(rivers)
            >>> [bool(shared.subject(key).A_lags[1, 3, 2] < -0.3) for key in (1, 2)]
            [False, True]
        """
        return one_subject(self, self._effects, key)

    def centrality(self) -> pd.DataFrame:
        """How central each variable is, from the strengths of its edges to other variables.

        Returns:
            A row for each variable. `in_strength` and `out_strength` sum the sizes of its arrows
            over all lags, and `tie_strength` those of its ties. `expected_influence` sums its ties
            with their signs, and `in_influence` and `out_influence` do so for its linear arrows.

        Examples:
            >>> graphs.centrality().out_strength["algae"].item()
            0.0
        """
        return edge_lists.centrality(self)

    @property
    def _cause_strengths(self) -> Float[np.ndarray, "N causes"]:
        return causes.strengths(self)

    def edges(self, *, zeros: bool = False, strength: bool = False) -> pd.DataFrame:
        """The edges by falling score, self-loops included.

        Args:
            zeros: List every possible edge.
            strength: Add the unit-free `strength`: the weight in standard deviations for a
                directed edge, and the partial correlation for an undirected one.

        Returns:
            The columns `source`, `target`, `kind`, `weight` and `score`, and last `lag`, `p_value`,
            `form`, `probability` and `q_value`. `kind` is `"directed"` for an entry of `A` or `B`
            at one lag and `"undirected"` for one of `P`, and `weight` is that entry. If `form` is
            `"nonlinear"`, `weight` is the standard deviation of what the edge adds to its target. A
            bootstrap adds `frequency`, and for a linear edge `lower` and `upper`. `probability` is
            the chance that the pair has an edge of this kind at any lag. `q_value` is the expected
            share of false ones among the pairs that are at least as probable.

        Examples:
            >>> graphs.edges().query("source == 'lower' and target == 'algae'").lag.tolist()
            [2]
        """
        return edge_lists.edge_table(self, zeros, strength)

    def to_networkx(self, kind: str | None = None) -> "nx.Graph":
        """The edges as a networkx graph, with the columns of `edges` as their attributes.

        Args:
            kind: `"directed"` for a `DiGraph` with each pair's edge of highest score, or
                `"undirected"` for a `Graph`.

        Returns:
            By default a `MultiDiGraph`, with each undirected edge listed once. An edge's key is its
            kind, or `"directed, lag 2"` and so on, with `", nonlinear"` after it for such an edge.

        Examples:
            >>> graphs.to_networkx("directed").has_edge("lower", "algae")
            True
        """
        return edge_lists.as_networkx(self.edges(strength=True), self.names, self.inputs, kind)

    def plot(self, axes: Any = None) -> Any:
        """Draw both graphs.

        Args:
            axes: A pair of matplotlib axes, or `None` for new ones.

        Returns:
            The pair of axes.

        Examples:
            >>> arrows, ties = graphs.plot()
        """
        # Loaded here, since matplotlib is slow to import. The plots know nothing of this class.
        return importlib.import_module("dglasso_jax.plots").graphs(self, axes)

    def structural(self) -> "Structural":
        """Give the ties directions, by factoring `P = (I - A0)' inv(D) (I - A0)`.

        It assumes that the effects within a step form no cycle and have no hidden common cause.
        Lagged parents settle most directions, and shocks that are not Gaussian the rest. The known
        and forbidden edges of `discover` are respected.

        Returns:
            The same fit as a structural VAR. This object does not change.

        References:
            Andrews et al. (2023) for the search over orders, and Hyvärinen and Smith (2013) for the
            use of the shocks' shape.

        Examples:
            >>> graphs.structural().A0[1, 0].round(1).item()  # rain -> upper
            0.8
        """
        from dglasso_jax.analysis.results.factorisation import factorise

        return factorise(self)

    def impulse_responses(
        self, steps: int, shock: str = "unit", cumulative: bool = False
    ) -> "Response":
        """How each variable responds to a shock in each, through the linear part of the model.

            response_0 = impact,    response_h = A_1 response_{h-1} + .. + A_p response_{h-p}

        Args:
            steps: How many steps after the shock to follow it.
            shock: `"unit"` adds one unit to the source alone. The others add one standard
                deviation: `"generalised"` with what usually comes with it in the other variables,
                `"structural"` with its same-step effects from `structural`, and `"cholesky"` as if
                the columns stood in their causal order.
            cumulative: Sum the responses up to each step.

        Returns:
            Values of shape `(steps + 1, N, N)` in the data's units, with bands after a bootstrap.

        References:
            Lütkepohl (2005), and Pesaran and Shin (1998) for generalised shocks.

        Examples:
            >>> bool(np.allclose(graphs.impulse_responses(3).values[1], graphs.A))
            True
        """
        from dglasso_jax.analysis.results import responses

        return responses.impulse_responses(self, steps, shock, cumulative)

    def variance_decomposition(self, steps: int, shock: str = "generalised") -> "Response":
        """The share of each variable's forecast variance that each source's shocks cause.

        Args:
            steps: The longest horizon.
            shock: As for `impulse_responses`, but not `"unit"`. Generalised shocks overlap, so
                their shares are scaled to sum to one.

        Returns:
            Values of shape `(steps, N, N)`, for the horizons from one. Each row sums to one.

        References:
            Lütkepohl (2005), and Diebold and Yilmaz (2012) for generalised shocks.

        Examples:
            >>> graphs.variance_decomposition(10).values[-1].sum(1).round(6)
            array([1., 1., 1., 1.])
        """
        from dglasso_jax.analysis.results import responses

        return responses.variance_decomposition(self, steps, shock)

    def partial_directed_coherence(
        self, frequencies: int | ArrayLike = 129, generalised: bool = False
    ) -> "Response":
        """The strength of each direct effect by frequency, from 0 to 1.

            abs(M_ij) / norm(M_:j),    where M(f) = I - sum over lags l of A_l exp(-2 pi i f l)

        Args:
            frequencies: How many to spread from 0 to 0.5 cycles per row, or the frequencies.
            generalised: Divide each row of `M` by the deviation of its shocks, so that the result
                does not depend on the units. Use this if the columns' units differ.

        Returns:
            Values of shape `(frequencies, N, N)`. The squares of each column sum to one.

        References:
            Baccalá and Sameshima (2001), and Baccalá et al. (2007) for the generalised form.

        Examples:
            >>> graphs.partial_directed_coherence(frequencies=[0.1, 0.25]).values.shape
            (2, 4, 4)
        """
        from dglasso_jax.analysis.results import responses

        return responses.partial_directed_coherence(self, frequencies, generalised)

    def smooth(self) -> Band:
        """The signal at every time, gaps and glitches included, without the observation noise.

        Returns:
            Its `mean` and `std`, as tables like the fitted one.

        Examples:
            >>> bool(graphs.smooth().mean.notna().all(axis=None))
            True
        """
        return prediction.smooth(self)

    def forecast(self, steps: int, inputs: Any = None, data: Any = None) -> Band:
        """The rows that follow the last recording, observation noise included.

        Args:
            steps: How many rows.
            inputs: The inputs' values at those times: a table or a mapping by name, or an array
                of shape `(steps, Nu)`.
            data: A table as for `predict`, to forecast from its end instead, with no new fit.

        Returns:
            The `mean` and `std` of those rows, as tables.

        Examples:
            >>> graphs.forecast(7).mean.shape
            (7, 4)
        """
        return prediction.forecast_table(self, steps, inputs, data)

    def predict(self, data: Any = None) -> pd.DataFrame:
        """Predict each row from the rows before it, with no new fit.

        Args:
            data: Anything that `discover` takes, or one row, or `None` for the fitted table. It is
                read as the fitted table was, with its columns matched by name, and must keep that
                table's step. Its times say where each row lies in the fitted seasons and trend.

        Returns:
            The predictions, with a row for each of the table's.

        Examples:
            >>> graphs.predict(dg.datasets.river(rows=30, seed=1)).shape
            (30, 4)
        """
        return prediction.predict(self, data)[0]

    def residuals(self, data: Any = None) -> pd.DataFrame:
        """What `predict` misses.

        Args:
            data: As for `predict`.

        Returns:
            The table less its predictions, with NaN in its gaps.

        Examples:
            >>> bool((graphs.residuals().std() < graphs.table.std()).all())
            True
        """
        predicted, values = prediction.predict(self, data)
        return values - predicted.to_numpy()

    def score(self, data: Any = None) -> float:
        """How well the model predicts a table. Higher is better.

        Args:
            data: As for `predict`. Its rows all get the usual scale.

        Returns:
            The mean log-likelihood of a row that has any value, in the data's units.

        Examples:
            >>> later = dg.datasets.river(seed=1)
            >>> graphs.score(later) > graphs.score(later.iloc[::-1].set_axis(later.index))
            True
        """
        return prediction.score(self, data)

    def methods(self) -> str:
        """A paragraph for the methods section of a paper, with its references.

        Returns:
            The model, what was done to this table and why, how the edges were chosen, and the
            version that made the fit.

        Examples:
            >>> "fitted by DGLASSO" in graphs.methods()
            True
        """
        return methods(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything, the table included, to one file for `load`.

        Args:
            path: The file, which is usually named `.npz`. It is replaced whole or not at all.

        Examples:
            >>> graphs.save("river.npz")
        """
        write_atomically({Path(path): lambda file: storage.write(file, self)})

    def __repr__(self) -> str:
        return summary.as_text(self)

    def _repr_html_(self) -> str:
        return summary.as_html(self)


def load(path: str | os.PathLike[str]) -> Graphs:
    """Read a result that any release has saved.

    Args:
        path: A file that `Graphs.save` or `dglasso fit` wrote.

    Returns:
        The result, with its table.

    Raises:
        ValueError: If the file is damaged, or has a newer format.

    Examples:
        >>> graphs.save("river.npz")
        >>> dg.load("river.npz").names
        ['rain', 'upper', 'lower', 'algae']
    """
    return Graphs(**storage.read(Path(path)))
