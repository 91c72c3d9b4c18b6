"""What a method is: given a problem, it builds a sampler."""

from jaxrare.core.pytree import Aside, Pytree
from jaxrare.paths.problem import Problem
from jaxrare.paths.sampler import Sampler


class Method(Pytree):
    def sampler(self, problem: Problem) -> Sampler:
        """Raises `Unsuited`, saying why, if the method does not apply."""
        raise NotImplementedError


class Trusted:
    """A method that cannot hide part of an event, so that nothing need check it when a user picks it."""

    def trusted_on(self, problem: Problem) -> bool:
        return True


class Fitted(Trusted):
    """A method that was tuned for one problem, and knows nothing of another's routes."""

    tuned_for: Aside

    def trusted_on(self, problem: Problem) -> bool:
        return self.tuned_for.value.matches(problem.identity)


class Learned:
    """A method that is asked for bare, and has to be tuned on the problem before it can sample."""

    @property
    def ready(self) -> bool:
        raise NotImplementedError

    def require_ready(self) -> None:
        if not self.ready:
            name = type(self).__name__
            raise ValueError(f"method {name}() has yet to be tuned: pass rare.tune(..., start=rare.{name}()).method")
