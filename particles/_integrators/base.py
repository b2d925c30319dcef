"""What an integrator is. Its step is an ordinary function of traced fields, which asks the `System` for X."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from pulsons.core.jit.values import Value
from pulsons.particles._forces.layout import Field
from pulsons.particles._forces.system import System


class Increments(NamedTuple):
    """The Wiener increments of the last step, this one and the next. They are 0 outside the run.

    Only an integrator that lags is given the last, and the next only if the noise changes a momentum.
    """

    before: Field
    now: Field
    after: Field


class Integrator(ABC):
    name: ClassVar[str]
    #: Strong order for potentials that commute (at most 1/2 otherwise), and weak order.
    strong_order: ClassVar[float]
    weak_order: ClassVar[float] = 1.0
    additive_only: ClassVar[bool] = False
    #: The share of a step's increment that reaches q only in the next step. A scheme that lags smooths its
    #: path, so crossings are looked for at its steps alone; the others add a Brownian-bridge test between steps.
    lag: ClassVar[float] = 0.0

    @abstractmethod
    def step(self, system: System, q: Field, p: Field, dt: Value, dw: Increments) -> tuple[Field, Field]: ...

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other)

    def __hash__(self) -> int:
        return hash(self.name)

    def __repr__(self) -> str:
        return self.name
