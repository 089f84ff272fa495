"""Settings of the driver."""

import dataclasses
import math
import numbers
from typing import Any, Literal

import jax
import numpy as np

from dglasso_jax._support.checks import check_count

SOLVERS = ("auto", "admm", "active_set", "dykstra")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """How `fit` iterates. All fields are static: a new value compiles a new program.

    Attributes:
        tol: A fit has converged when `Fit.residual` is at most this. `None` means 1e-6 in
            float64 and 3e-4 in float32.
        max_iter: Limit on the iterations.
        learn_R: Estimate a diagonal `R`, starting from the given one.
        accelerate: Let both blocks share one E-step, and extrapolate. If false, each iteration is
            the paper's: an E-step and an update of `A`, then an E-step and an update of `P`.
        theta_A: The step size for `A`, whose proximal term is `|change|^2 / (2 theta_A)`.
        theta_P: The step size for `P`.
        scaled: Let the start and the proximal terms follow each variable's scale. If false they
            are the paper's, which suit data of unit size only.
        solver: The inner solver: `"admm"`, `"active_set"`, or the paper's `"dykstra"`. `"auto"`
            is the active set in the kernels and in a selection, and otherwise ADMM.
        inner_tol: For ADMM, the error allowed as a share of the step taken. For Dykstra, the
            change in cost at which to stop.
        inner_max_iter: Limit on the iterations of one inner solve.
        step_tol: If given, stop when both matrices change by at most this share of their norm,
            and not on the residual. `tol` then only decides whether that counts as converged.
        native: Use the C++ kernels on a CPU, if they were built. If false, all is pure JAX.
        parallel: Whether a pass over the rows runs in parallel over time, in pure JAX. `None`
            means on an accelerator, with up to 128 states times lags.

    Examples:
        >>> dg.Options(learn_R=True).max_iter
        500
    """

    tol: float | None = None
    max_iter: int = 500
    learn_R: bool = False
    accelerate: bool = True
    theta_A: float = 1e12
    theta_P: float = 1e12
    scaled: bool = True
    solver: Literal["auto", "admm", "active_set", "dykstra"] = "auto"
    inner_tol: float = 1e-2
    inner_max_iter: int = 2000
    step_tol: float | None = None
    native: bool = True
    parallel: bool | None = None

    def __post_init__(self) -> None:
        check_count("max_iter", self.max_iter, least=0)
        check_count("inner_max_iter", self.inner_max_iter)
        if self.solver not in SOLVERS:
            raise ValueError(
                f"solver must be one of {', '.join(map(repr, SOLVERS))}, not {self.solver!r}"
            )
        for name in ("tol", "step_tol", "inner_tol", "theta_A", "theta_P"):
            value, is_step = getattr(self, name), name.startswith("theta")
            if value is None and name in ("tol", "step_tol"):
                continue
            usable = isinstance(value, numbers.Real) and 0 <= float(value) < math.inf
            if not usable or (is_step and value == 0):
                sign = "positive" if is_step else "non-negative"
                raise ValueError(f"{name} must be a static, finite, {sign} number, not {value!r}")
            object.__setattr__(self, name, float(value))

    @classmethod
    def paper(cls, **changes: Any) -> "Options":
        """The paper's start, steps, solvers and limits, with any `changes`.

        Its inner solver stops short of the minimum, so the usual status is `small_steps`.

        Args:
            **changes: Any fields to set otherwise.

        Returns:
            The options.

        Examples:
            >>> dg.Options.paper().solver
            'dykstra'
        """
        paper = cls(
            tol=1e-2,
            max_iter=50,
            accelerate=False,
            theta_A=1.0,
            theta_P=1.0,
            scaled=False,
            solver="dykstra",
            inner_tol=1e-3,
            inner_max_iter=20_000,
            step_tol=1e-3,
        )
        return dataclasses.replace(paper, **changes)


def tolerance(options: Options, dtype: np.dtype) -> float:
    if options.tol is not None:
        return options.tol
    return 1e-6 if dtype == np.float64 else 3e-4
