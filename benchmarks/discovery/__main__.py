from benchmarks.discovery.controls import controls
from benchmarks.discovery.lagged import lagged
from benchmarks.discovery.one_lag import coverage, noise, simulations
from benchmarks.discovery.public import lake, netsim, public
from benchmarks.report import run

run("discovery", [lagged, simulations, controls, public, lake, netsim, noise, coverage], data=True)
