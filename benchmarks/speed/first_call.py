"""Print the seconds that the first fit of a process takes, ours or dynamax's."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import dglasso_jax as dg
from benchmarks.problems import PRIOR
from benchmarks.report import seconds

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    y = jnp.asarray(np.load(sys.argv[2]))
    if sys.argv[1] != "dynamax":
        options = dg.Options(native=sys.argv[1] == "kernels")
        print(seconds(lambda: dg.fit(y, 10.0, 8.0, R=0.01, **PRIOR, options=options)))
    else:
        from benchmarks.peers import dynamax_model

        ssm, params, props = dynamax_model(dg.Model(0.5 * np.eye(9), np.eye(9)))
        print(seconds(lambda: ssm.fit_em(params, props, y, num_iters=8, verbose=False)))
