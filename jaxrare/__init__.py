"""Probabilities too small for plain Monte Carlo, on JAX."""

from jaxrare import plot
from jaxrare.calls.analyze import analyze
from jaxrare.calls.conditioned_paths import conditioned_paths
from jaxrare.calls.design import design
from jaxrare.calls.durations import long_run, mean_time
from jaxrare.calls.estimate import estimate, sample
from jaxrare.calls.expectation import expectation
from jaxrare.calls.fit_uncertainty import fit_uncertainty
from jaxrare.calls.objective import objective
from jaxrare.calls.risk.tail_risk import tail_risk
from jaxrare.calls.sensitivity import sensitivity
from jaxrare.calls.sweep import sweep
from jaxrare.calls.tail_curve import tail_curve
from jaxrare.calls.tune import surrogate, tune
from jaxrare.core.doubt import EstimateWarning
from jaxrare.distributions.base import Distribution
from jaxrare.distributions.fitting.fitted import fit_tail
from jaxrare.distributions.laws.discrete import Discrete, NegativeBinomial, Poisson
from jaxrare.distributions.laws.light import Exponential, Gamma, Normal, Uniform
from jaxrare.distributions.laws.power import Burr, GeneralizedPareto, Lomax, Pareto
from jaxrare.distributions.laws.subexponential import LogNormal, Weibull
from jaxrare.distributions.laws.symmetric import Symmetric
from jaxrare.distributions.laws.two_sided import StudentT, TwoSidedPareto
from jaxrare.distributions.vectors.copulas import ClaytonCopula, GaussianCopula, GumbelCopula, StudentCopula
from jaxrare.distributions.vectors.joint import Joint
from jaxrare.distributions.vectors.multivariate import MultivariateNormal
from jaxrare.engine.result import Estimate, merge
from jaxrare.events.joint import JointMax
from jaxrare.events.passage import HittingTime, Overshoot
from jaxrare.events.reach import Reach
from jaxrare.events.statistics import Final, LargestJump, Max, Min, PathFunction, Statistic
from jaxrare.insurance.capital import capital
from jaxrare.insurance.claims import read_claims
from jaxrare.insurance.tower import ExcessLayer
from jaxrare.methods.crude import Crude
from jaxrare.methods.eigenvector import EigenvectorTilt
from jaxrare.methods.ruin.lyapunov import LyapunovMixture
from jaxrare.methods.ruin.pollaczek_khinchine import PollaczekKhinchine
from jaxrare.methods.sums.asmussen_binswanger import AsmussenBinswanger
from jaxrare.methods.sums.asmussen_kroese import AsmussenKroese
from jaxrare.methods.sums.dupuis_leder_wang import DupuisLederWang
from jaxrare.methods.sums.hazard_twist import HazardTwist
from jaxrare.methods.target_bridge import TargetBridge
from jaxrare.methods.tilting.exponential import ExponentialTilt
from jaxrare.methods.tilting.subsolution import Subsolution
from jaxrare.processes.base import Arrivals, Process, Steps
from jaxrare.processes.external.model import External
from jaxrare.processes.models.brownian import BrownianMotion
from jaxrare.processes.models.chain import MarkovChain
from jaxrare.processes.models.compound import Compound
from jaxrare.processes.models.compound_poisson import CompoundPoisson
from jaxrare.processes.models.gaussian import FractionalBrownian, GaussianProcess
from jaxrare.processes.models.independent import Independent
from jaxrare.processes.models.levy import Levy
from jaxrare.processes.models.markov_fluid import MarkovFluid
from jaxrare.processes.models.network import FluidNetwork
from jaxrare.processes.models.noise import Brownian, Noise, VarianceGamma
from jaxrare.processes.models.queue import MultiServerQueue
from jaxrare.processes.models.random_walk import RandomWalk
from jaxrare.processes.models.recursion import Recursion
from jaxrare.processes.models.static import StaticModel
from jaxrare.processes.simulator.model import Simulator
from jaxrare.tuning.guided.method import Guided
from jaxrare.tuning.mixture.big_jump import BigJump
from jaxrare.tuning.splitting import Splitting

__all__ = [
    "Arrivals",
    "AsmussenBinswanger",
    "AsmussenKroese",
    "BigJump",
    "Brownian",
    "BrownianMotion",
    "Burr",
    "ClaytonCopula",
    "Compound",
    "CompoundPoisson",
    "Crude",
    "Discrete",
    "Distribution",
    "DupuisLederWang",
    "EigenvectorTilt",
    "Estimate",
    "EstimateWarning",
    "ExcessLayer",
    "Exponential",
    "ExponentialTilt",
    "External",
    "Final",
    "FluidNetwork",
    "FractionalBrownian",
    "Gamma",
    "GaussianCopula",
    "GaussianProcess",
    "GeneralizedPareto",
    "Guided",
    "GumbelCopula",
    "HazardTwist",
    "HittingTime",
    "Independent",
    "Joint",
    "JointMax",
    "LargestJump",
    "Levy",
    "LogNormal",
    "Lomax",
    "LyapunovMixture",
    "MarkovChain",
    "MarkovFluid",
    "Max",
    "Min",
    "MultiServerQueue",
    "MultivariateNormal",
    "NegativeBinomial",
    "Noise",
    "Normal",
    "Overshoot",
    "Pareto",
    "PathFunction",
    "Poisson",
    "PollaczekKhinchine",
    "Process",
    "RandomWalk",
    "Reach",
    "Recursion",
    "Simulator",
    "Splitting",
    "StaticModel",
    "Statistic",
    "Steps",
    "StudentCopula",
    "StudentT",
    "Subsolution",
    "Symmetric",
    "TargetBridge",
    "TwoSidedPareto",
    "Uniform",
    "VarianceGamma",
    "Weibull",
    "analyze",
    "capital",
    "conditioned_paths",
    "design",
    "estimate",
    "expectation",
    "fit_tail",
    "fit_uncertainty",
    "long_run",
    "mean_time",
    "merge",
    "objective",
    "plot",
    "read_claims",
    "sample",
    "sensitivity",
    "surrogate",
    "sweep",
    "tail_curve",
    "tail_risk",
    "tune",
]
