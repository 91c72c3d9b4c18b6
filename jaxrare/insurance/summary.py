"""What a capital report shows."""

from dataclasses import dataclass

from jaxrare.distributions.fitting.fitted import FittedTail
from jaxrare.engine.quantity import Quantity, RunResult
from jaxrare.insurance.claims import Claims
from jaxrare.insurance.figures import TowerRow
from jaxrare.insurance.history import Check, PastYear


@dataclass(frozen=True, repr=False, eq=False)
class CapitalFigures(RunResult):
    """The fields of a `Capital`, which describes them."""

    claims: Claims
    years: float
    law: FittedTail
    model: str
    probability: float
    value_at_risk: Quantity
    parameter_interval: tuple[float, float]
    expected_shortfall: Quantity
    shortfall_interval: tuple[float, float]
    return_periods: dict[int, tuple[Quantity, float]]
    checks: tuple[Check, ...] = ()
    by_year: tuple[PastYear, ...] = ()
    tower: tuple[TowerRow, ...] = ()
    target_year: int | None = None
