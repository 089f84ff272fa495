"""Print the seconds that a study takes in a fresh process, and the peak of memory in GB on Linux.

It imports only the library, so that it can time another version too.
"""

import resource
import sys
import time
import warnings

import numpy as np

import dglasso_jax as dg

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    discover, subjects, began = dg.discover, list(np.load(sys.argv[1])), time.perf_counter()
    graphs = discover(subjects)
    for key in getattr(graphs, "subjects", ()):
        graphs.subject(key)
    print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
