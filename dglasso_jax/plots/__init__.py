"""Pictures. Each function draws on the matplotlib axes given, or on new ones, and returns them.

They read arrays and names from a result, and import nothing of the layers that make one.
"""

from dglasso_jax.plots.curves import loss, path, series
from dglasso_jax.plots.networks import comparison, graphs

__all__ = ["comparison", "graphs", "loss", "path", "series"]
