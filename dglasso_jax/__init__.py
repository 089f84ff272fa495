from dglasso_jax import datasets, metrics, prox
from dglasso_jax.estimation.batch import fit_batch
from dglasso_jax.estimation.fitting import fit
from dglasso_jax.estimation.options import Options
from dglasso_jax.estimation.result import Fit, Selection, Status
from dglasso_jax.estimation.selection import select
from dglasso_jax.ssm.filtering import kalman_filter, neg_log_likelihood
from dglasso_jax.ssm.forecasting import forecast
from dglasso_jax.ssm.model import Model
from dglasso_jax.ssm.simulation import simulate
from dglasso_jax.ssm.smoothing import rts_smoother
from dglasso_jax.ssm.statistics import sufficient_statistics
