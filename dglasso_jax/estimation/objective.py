"""What the driver minimises, and over what."""

import dataclasses
from typing import Literal, NamedTuple

from jaxtyping import Array, Bool, Int

from dglasso_jax._linalg import Scalar, Square, Wide
from dglasso_jax.estimation.options import Options
from dglasso_jax.solvers.problems import penalty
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
    AB: Wide
    P: Square
    R: Variances


class Objective(NamedTuple):
    data: Data
    lambda_AB: Wide
    lambda_P: Square
    R_range: tuple[Variances, Variances] | None  # None if R is known
    tol: Scalar
    max_iter: Int[Array, ""]  # at most that of the options
    wanted: Bool[Array, " D"] | None = None  # the regressors with an entry that is not forbidden

    def penalty(self, point: Point) -> Scalar:
        return penalty(self.lambda_AB, point.AB) + penalty(self.lambda_P, point.P)
