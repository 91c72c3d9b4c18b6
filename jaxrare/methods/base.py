"""What a method is. It builds a sampler for a problem, and says how it is tuned, checked and doubted."""

from typing import NamedTuple, Protocol, Self

from jaxrare.core.pytree import Aside, Pytree, replaced
from jaxrare.engine.diagnostics import POOR_CV2
from jaxrare.engine.moments import Moments
from jaxrare.methods.request import ASKED_FOR, Choice, Request
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Sampler
from jaxrare.processes.capabilities import Manner


class Finding(NamedTuple):
    missed: float = 0.0  # the probability that the estimate may lack
    warnings: tuple[str, ...] = ()


class Check(Protocol):
    """Independent work, done before a run, by which the run is judged."""

    def look_closer(self, samples: int) -> None:
        """A chance to do more after a long run."""

    def judge(self, samples: int, value: float, std_error: float) -> Finding: ...


class Method(Pytree):
    manner: Manner = "steered"

    def sampler(self, problem: Problem) -> Sampler:
        """Raises `Unsuited`, saying why, if the method does not apply."""
        raise NotImplementedError

    @property
    def ready(self) -> bool:
        """Whether it needs no more tuning."""
        return True

    def chosen_for(self, request: Request) -> Choice:
        """The method and its sampler, after whatever tuning it needs."""
        return request.given(self, ASKED_FOR)

    def trusted_on(self, problem: Problem) -> bool:
        """Whether it cannot hide part of this event, so that nothing need check it when a user picks it."""
        return False

    def own_check(self, request: Request) -> Check | None:
        """A check that suits it better than a second estimate by another method does."""
        return None

    def run_doubts(self, moments: Moments, cure: str) -> tuple[str, ...]:
        """What a run's sums show to be wrong with it. `cure` is for a poor fit."""
        return ()


class Trusted(Method):
    def trusted_on(self, problem: Problem) -> bool:
        return True


class Fitted(Method):
    """A method that was tuned for one problem, and knows nothing of another's routes."""

    tuned_for: Aside  # that problem's identity
    _slack = Aside(None)  # by which it allowed for ties

    def fitted_to(self, problem: Problem) -> Self:
        return replaced(self, tuned_for=Aside(problem.identity), _slack=Aside(problem.slack))

    def with_ties(self, problem: Problem) -> Problem:
        """The problem, allowing for ties as the tuning did if it is the same one."""
        slack = self._slack.value
        is_same = slack is not None and problem.slack is None and self.trusted_on(problem)
        return problem.with_slack(slack) if is_same else problem

    def trusted_on(self, problem: Problem) -> bool:
        return self.tuned_for.value.matches(problem.identity)

    def run_doubts(self, moments: Moments, cure: str) -> tuple[str, ...]:
        """A tuned method whose variance stays high has missed how the event happens: its weights have a long tail."""
        if not moments.hits[0] or moments.cv2[0] <= POOR_CV2:
            return ()
        return (
            f"the tuned sampler fits this event poorly (cv² is {moments.cv2[0]:.0f}), so its error bar may be too "
            f"narrow: {cure}",
        )


class Learned(Method):
    """A method that is asked for bare, and is tuned on the problem."""

    @property
    def ready(self) -> bool:
        return False

    def afresh(self) -> "Learned":
        """The bare method."""
        return type(self)()

    def untuned(self) -> ValueError:
        name = type(self).__name__
        return ValueError(f"method {name}() has yet to be tuned: pass rare.tune(..., start=rare.{name}()).method")

    def require_ready(self) -> None:
        if not self.ready:
            raise self.untuned()

    def learned_for(self, request: Request) -> Choice:
        raise NotImplementedError(f"{type(self).__name__} must define learned_for(request)")

    def chosen_for(self, request: Request) -> Choice:
        return super().chosen_for(request) if self.ready else self.learned_for(request)
