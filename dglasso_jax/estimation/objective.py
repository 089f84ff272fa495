"""What the driver minimises, and over what."""

import dataclasses
from typing import Any, Literal, NamedTuple

from jaxtyping import Array, Bool, Float, Int

from dglasso_jax._support.linalg import Scalar, Square, Wide, symmetrize
from dglasso_jax.estimation.options import Options
from dglasso_jax.solvers.regulariser import Regulariser
from dglasso_jax.ssm.data import Data, Variances
from dglasso_jax.ssm.series import Layout

Rule = Literal["penalised", "closed_form", "fixed"]


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static part of a fit. DGLASSO and its relatives differ only in how `A` and `P` move."""

    layout: Layout
    options: Options
    A: Rule = "penalised"
    P: Rule = "penalised"
    mostly_kernels: bool = False  # so that what is left need not be optimised


class Point(NamedTuple):
    """The blocks of parameters. Read them by name."""

    AB: Wide
    P: Square
    R: Variances
    # A learnt H less the given one, which is what its lasso sees. None if H is held.
    H_change: Float[Array, "Ny Nx"] | None = None


Penalties = tuple[Any, Any]  # on A and on P; None for the lasso


def regularisers(
    lambda_AB: Wide, lambda_P: Square, penalties: Penalties, width: int
) -> tuple[Regulariser, Regulariser]:
    """`width` is that of `A`."""
    on_AB = Regulariser(lambda_AB, penalties[0], width)
    on_P = Regulariser(lambda_P, penalties[1], len(lambda_P))
    return on_AB, on_P


class Objective(NamedTuple):
    data: Data
    lambda_AB: Wide
    lambda_P: Square
    R_range: tuple[Variances, Variances] | None  # None if R is known
    tol: Scalar
    max_iter: Int[Array, ""]  # at most that of the options
    wanted: Bool[Array, " D"] | None = None  # the regressors with an entry that is not forbidden
    penalties: Penalties = (None, None)
    lambda_H: Float[Array, "Ny Nx"] | None = None

    @property
    def is_lasso(self) -> bool:
        return all(penalty is None for penalty in self.penalties)

    def regularisers(self, divisor: Scalar | float = 1.0) -> tuple[Regulariser, Regulariser]:
        width = self.lambda_AB.shape[1] - len(self.data.u)
        return regularisers(
            self.lambda_AB / divisor, self.lambda_P / divisor, self.penalties, width
        )

    def penalty(self, point: Point) -> Scalar:
        on_AB, on_P = self.regularisers()
        total = on_AB.value(point.AB) + on_P.value(point.P)
        if point.H_change is None:
            return total
        change, weights = self.lasso_of_H(point)
        return total + self.data.rows * Regulariser(weights).value(change)

    def lasso_of_H(self, point: Point) -> tuple[Float[Array, "Ny Nx"], Float[Array, "Ny Nx"]]:
        """The change of a learnt `H`, and its weights per time step."""
        assert point.H_change is not None and self.lambda_H is not None
        return point.H_change, self.lambda_H / self.data.rows

    def feasible(self, point: Point) -> Point:
        """`point` within the constraints that the penalties hold."""
        if self.is_lasso:
            return point
        on_AB, on_P = self.regularisers()
        return point._replace(AB=on_AB.feasible(point.AB), P=symmetrize(on_P.feasible(point.P)))

    def majorised(self, point: Point) -> "Objective":
        """With each concave penalty as the weighted lasso that bounds it at `point`."""
        on_AB, on_P = (
            one.majorant(X) for one, X in zip(self.regularisers(), (point.AB, point.P), strict=True)
        )
        return self._replace(
            lambda_AB=on_AB.weights, lambda_P=on_P.weights, penalties=(on_AB.penalty, on_P.penalty)
        )
