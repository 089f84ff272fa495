"""What there is to draw of one graph."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dglasso_jax.plots.style import short


class Picture(NamedTuple):
    strengths: Float[np.ndarray, "N N+Nu"]  # [i, j] is the edge j -> i, at its strongest lag
    names: list[str]  # the inputs come last
    directed: bool
    labels: dict[tuple[int, int], str]  # the lags of each edge that has any but lag one

    @classmethod
    def of_arrows(cls, terms: Float[np.ndarray, "N lags+1 N+Nu"], names: list[str]) -> "Picture":
        """From the strengths `[target, lag, source]`."""
        strongest = np.take_along_axis(terms, np.abs(terms).argmax(1)[:, None], 1)[:, 0]
        lags = {(i, j): np.flatnonzero(terms[i, :, j]) for i, j in np.argwhere(strongest).tolist()}
        labels = {at: ",".join(map(str, found)) for at, found in lags.items() if list(found) != [1]}
        return cls(strongest, list(map(short, names)), True, labels)

    @classmethod
    def of_ties(cls, M: Float[np.ndarray, "N N"], names: list[str]) -> "Picture":
        return cls(M, list(map(short, names)), False, {})

    @property
    def inputs(self) -> int:
        return self.strengths.shape[1] - len(self.strengths)

    @property
    def between(self) -> Float[np.ndarray, "N N+Nu"]:
        """The strengths without the diagonal."""
        return self.strengths * (1 - np.eye(*self.strengths.shape))
