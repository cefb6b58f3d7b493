"""A posterior predictive check: how the data differ from data sets that the fitted model simulates."""

from anglejax._results._check._advice import Checked
from anglejax._results._check._replicates import Simulator, censor_like, simulator_of_populations
from anglejax._results._check._result import Check
from anglejax._results._check._run import Simulation, run_check

__all__ = ["Check", "Checked", "Simulation", "Simulator", "censor_like", "run_check", "simulator_of_populations"]
