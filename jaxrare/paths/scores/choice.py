"""The model of scores that suits a problem."""

from jaxrare.core.pytree import replaced
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Unsuited
from jaxrare.paths.scores.model import ScoreModel, StaticScores
from jaxrare.paths.scores.runner import ArrivalRunner, Runner, TurnRunner
from jaxrare.processes.base import Arrivals
from jaxrare.processes.capabilities import Pathless, ScoredNoise, Turns
from jaxrare.processes.properties import is_endless


def model_of(problem: Problem) -> ScoreModel:
    process = problem.process
    if is_endless(process):
        raise Unsuited("it needs a finite horizon")
    if isinstance(process, Pathless):
        return StaticScores(problem)
    if isinstance(process, ScoredNoise):
        problem = replaced(problem, process=process.scored())
    clock = process.clock()
    if isinstance(clock, Arrivals):
        return ArrivalRunner(problem)
    return TurnRunner(problem) if isinstance(clock, Turns) else Runner(problem)
