"""The runner that suits a problem."""

from jaxrare.core.pytree import replaced
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Unsuited
from jaxrare.paths.scores.loop import LoopRunner, SimulatorRunner
from jaxrare.paths.scores.runner import ArrivalRunner, Runner, TurnRunner
from jaxrare.paths.scores.static import StaticRunner
from jaxrare.processes.base import Arrivals
from jaxrare.processes.capabilities import Pathless, ScoredNoise, Turns
from jaxrare.processes.properties import is_endless
from jaxrare.processes.simulator.model import Simulator, listing


def runner_for(problem: Problem) -> Runner:
    process = problem.process
    if is_endless(process):
        raise Unsuited("it needs a finite horizon")
    if isinstance(process, Simulator):
        return LoopRunner(problem) if listing(process).main_loop else SimulatorRunner(problem)
    if isinstance(process, Pathless):
        return StaticRunner(problem)
    if isinstance(process, ScoredNoise):
        problem = replaced(problem, process=process.scored())
    clock = process.clock()
    if isinstance(clock, Arrivals):
        return ArrivalRunner(problem)
    return TurnRunner(problem) if isinstance(clock, Turns) else Runner(problem)
