"""The methods that the paper compares DGLASSO with. All work under `jit` and `vmap`."""

from dglasso_jax.baselines.autodiff import gradient_descent, quasi_newton
from dglasso_jax.baselines.em import glasso, graphem, mlem, rglasso
from dglasso_jax.baselines.regression import conditional_granger, pairwise_granger

__all__ = [
    "conditional_granger",
    "glasso",
    "gradient_descent",
    "graphem",
    "mlem",
    "pairwise_granger",
    "quasi_newton",
    "rglasso",
]
