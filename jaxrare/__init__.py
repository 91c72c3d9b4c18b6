"""Probabilities too small for plain Monte Carlo, on JAX."""

from jaxrare.analysis import analyze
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
from jaxrare.processes.independent import Independent
from jaxrare.processes.levy import Levy
from jaxrare.processes.network import FluidNetwork
from jaxrare.processes.noise import Brownian, Noise, VarianceGamma
from jaxrare.processes.queue import MultiServerQueue
from jaxrare.processes.random_walk import RandomWalk
from jaxrare.processes.recursion import Recursion
from jaxrare.tune import surrogate, tune

__all__ = [
    "Arrivals",
    "BigJump",
    "Brownian",
    "Burr",
    "CompoundPoisson",
    "Crude",
    "Distribution",
    "Estimate",
    "EstimateWarning",
    "Exponential",
    "Final",
    "FluidNetwork",
    "Gamma",
    "GeneralizedPareto",
    "Independent",
    "LargestJump",
    "Levy",
    "LogNormal",
    "Lomax",
    "Max",
    "Min",
    "MultiServerQueue",
    "MultivariateNormal",
    "Noise",
    "Normal",
    "Pareto",
    "PathFunction",
    "Process",
    "RandomWalk",
    "Recursion",
    "Statistic",
    "Steps",
    "StudentT",
    "Symmetric",
    "TwoSidedPareto",
    "VarianceGamma",
    "Weibull",
    "analyze",
    "estimate",
    "fit_tail",
    "merge",
    "sample",
    "surrogate",
    "tune",
]
