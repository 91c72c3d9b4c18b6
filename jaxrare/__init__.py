"""Probabilities too small for plain Monte Carlo, on JAX."""

from jaxrare.distributions.base import Distribution
from jaxrare.distributions.fitted import fit_tail
from jaxrare.distributions.light import Exponential, Gamma, Normal
from jaxrare.distributions.multivariate import MultivariateNormal
from jaxrare.distributions.power import Burr, GeneralizedPareto, Lomax, Pareto
from jaxrare.distributions.subexponential import LogNormal, Weibull
from jaxrare.distributions.two_sided import StudentT, Symmetric, TwoSidedPareto
from jaxrare.engine.diagnostics import EstimateWarning
from jaxrare.engine.result import Estimate, merge
from jaxrare.estimate import estimate, sample
from jaxrare.events.statistics import Final, LargestJump, Max, Min, PathFunction, Statistic
from jaxrare.methods.big_jump import BigJump
from jaxrare.methods.crude import Crude
from jaxrare.processes.base import Arrivals, Process, Steps
from jaxrare.processes.compound_poisson import CompoundPoisson
from jaxrare.processes.random_walk import RandomWalk

__all__ = [
    "Arrivals",
    "BigJump",
    "Burr",
    "CompoundPoisson",
    "Crude",
    "Distribution",
    "Estimate",
    "EstimateWarning",
    "Exponential",
    "Final",
    "Gamma",
    "GeneralizedPareto",
    "LargestJump",
    "LogNormal",
    "Lomax",
    "Max",
    "Min",
    "MultivariateNormal",
    "Normal",
    "Pareto",
    "PathFunction",
    "Process",
    "RandomWalk",
    "Statistic",
    "Steps",
    "StudentT",
    "Symmetric",
    "TwoSidedPareto",
    "Weibull",
    "estimate",
    "fit_tail",
    "merge",
    "sample",
]
