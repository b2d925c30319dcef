"""What an integrator is, and what it may ask of the model."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Literal, NamedTuple, Protocol

import numpy as np

Unknown = Literal["q", "p", "qp"]
#: An implicit solve ends when its residual is below this share of the state's size.
TOLERANCE = 1e-13


class System(Protocol):
    """The model, on traced vector lanes or on NumPy arrays: one step function serves both.

    With G = H dt + sum h_r dw_r, the field is X = (G_p, -G_q). `dw=None` leaves the noise out.
    """

    def field(self, q: np.ndarray, p: np.ndarray, dt: float, dw: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """X at (q, p)."""

    def solve(
        self, unknown: Unknown, q: np.ndarray, p: np.ndarray, dt: float, dw: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """X at the point z where z = (q, p) + X(z) in the unknown part, and z = (q, p) in the rest."""


class Increments(NamedTuple):
    """The Wiener increments of the last step, this one and the next. They are 0 outside the run."""

    before: np.ndarray
    now: np.ndarray
    after: np.ndarray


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
    def step(
        self, system: System, q: np.ndarray, p: np.ndarray, dt: Any, dw: Increments
    ) -> tuple[np.ndarray, np.ndarray]: ...

    def __repr__(self) -> str:
        return self.name
