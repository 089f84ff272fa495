"""Print the seconds of the first `discover` of a process, and of later ones.

It imports only the library, so that it can time another version too.
"""

import sys
import time
import warnings

import numpy as np

import dglasso_jax as dg

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    discover, table, times = dg.discover, dg.read_table(sys.argv[1]), []
    for _ in range(4):
        began = time.perf_counter()
        discover(table)
        times.append(time.perf_counter() - began)
    print(times[0], np.median(times[1:]))
