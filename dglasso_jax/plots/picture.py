"""What there is to draw of one graph."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dglasso_jax.plots.style import short

Pairs = Bool[np.ndarray, "N N+Nu"]


class Picture(NamedTuple):
    strengths: Float[np.ndarray, "N N+Nu"]  # [i, j] is the edge j -> i, at its strongest lag
    names: list[str]  # the inputs come last
    heads: Pairs  # the edges that have a direction
    nonlinear: Pairs
    labels: dict[tuple[int, int], str]  # the lags of each edge that has any but lag one
    own_past: bool  # whether the diagonal is drawn
    causes: int = 0  # how many of the last sources are hidden causes

    @classmethod
    def of_arrows(
        cls,
        terms: Float[np.ndarray, "N lags+1 N+Nu"],
        names: list[str],
        nonlinear: Float[np.ndarray, "N lags+1 N"] | None = None,
    ) -> "Picture":
        """From the strengths `[target, lag, source]` of the linear terms and of the others."""
        curved = np.zeros_like(terms)
        curved[..., : len(terms)] = 0 if nonlinear is None else nonlinear
        both = np.where(curved > np.abs(terms), curved, terms)
        strongest = np.take_along_axis(both, np.abs(both).argmax(1)[:, None], 1)[:, 0]
        lags = {(i, j): np.flatnonzero(both[i, :, j]) for i, j in np.argwhere(strongest).tolist()}
        labels = {at: ",".join(map(str, found)) for at, found in lags.items() if list(found) != [1]}
        heads = np.ones(strongest.shape, bool)
        return cls(
            strongest, list(map(short, names)), heads, np.asarray(curved.any(1)), labels, True
        )

    @classmethod
    def of_ties(
        cls, M: Float[np.ndarray, "N N"], names: list[str], heads: Pairs | None = None
    ) -> "Picture":
        """Edges within a step. Those without a head stand in `M` both ways."""
        none = np.zeros(M.shape, bool)
        return cls(M, list(map(short, names)), none if heads is None else heads, none, {}, False)

    def with_causes(self, strengths: Float[np.ndarray, "N causes"], names: list[str]) -> "Picture":
        none = np.zeros(strengths.shape, bool)
        return self._replace(
            strengths=np.hstack([self.strengths, strengths]),
            names=self.names + names,
            heads=np.hstack([self.heads, ~none]),
            nonlinear=np.hstack([self.nonlinear, none]),
            causes=len(names),
        )

    @property
    def inputs(self) -> int:
        return self.strengths.shape[1] - len(self.strengths) - self.causes

    @property
    def between(self) -> Float[np.ndarray, "N N+Nu"]:
        """The strengths without the diagonal."""
        return self.strengths * (1 - np.eye(*self.strengths.shape))

    @property
    def edges(self) -> list[tuple[int, int]]:
        """Each as `(target, source)`, from the weakest. An undirected one comes once."""
        M = self.between * (self.heads | np.tril(np.ones_like(self.heads)))
        return sorted(((i, j) for i, j in np.argwhere(M).tolist()), key=lambda pair: abs(M[pair]))
