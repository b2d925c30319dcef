"""The model as a diffusion in a plane (x, y), and the refusal of models that are not one.

One degree of freedom: x = q and y = p. Two pulsons with translation-invariant noise: total momentum P is a
parameter, and x = q2 - q1 and y = (p1 - p2)/P form a closed system. The centre c = q1 + w x rides along.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pulsons.core.errors import UnsupportedError
from pulsons.core.formulas.derivatives import derivative, vector_field
from pulsons.core.formulas.symbolic import on_arrays
from pulsons.core.model.analysis import require_no_field_terms
from pulsons.core.model.model import Model
from pulsons.core.model.undefined import undefined_at

#: A spread start must keep each momentum this many standard deviations from zero.
_SIGN_MARGIN = 5.0
#: The noise at contact is read so many kernel widths from it.
_CONTACT = 1e-8


def refusal(reason: str) -> UnsupportedError:
    return UnsupportedError(f"the Fokker-Planck solver cannot take this model: {reason} `pulsons particles` can.")


@dataclass(frozen=True)
class Start:
    """A normal law. Given x, y has the spread `y_std`, about y_mean + y_slope * (x - x_mean).

    Given both, the centre's mean moves by `centre_slope` with x, and by `centre_tilt` with what is left of y.
    """

    x_mean: float
    x_std: float
    y_mean: float
    y_std: float
    centre: float = 0.0
    centre_slope: float = 0.0
    centre_variance: float = 0.0
    y_slope: float = 0.0
    centre_tilt: float = 0.0


class Plane:
    """`fields` gives (drift, noise) in Stratonovich form, as arrays (component, ...) and (process, component, ...)."""

    def __init__(self, model: Model) -> None:
        require_no_field_terms(model, "the Fokker-Planck solver")
        if model.profile is not None or model.dimension > 1 or model.count > 2:
            raise refusal("it solves for one or two pulsons on a line, and more have too many dimensions.")
        self.model, self.pair = model, model.count == 2
        self.total, self.total_std = float(model.p.sum()), float(np.hypot.reduce(model.p_std)) if self.pair else 0.0
        self.z = [*model.symbols[0], *model.symbols[1]]
        self.expressions = [
            each for h in (model.hamiltonian, *model.potentials) for each in vector_field(h, *model.symbols)
        ]
        self.name, self.weight = "gap" if self.pair else "q1", 0.0
        if self.pair:
            self._check_pair()
        elif not (model.q_std.any() or model.p_std.any() or self.fields(model.q, model.p, 0.0)[1].any()):
            raise refusal("no noise acts at the start, so the density stays a point. Give q_std and p_std.")

    @property
    def width(self) -> float:
        return self.model.kernel.width if self.model.kernel else 1.0

    @property
    def is_additive_pair(self) -> bool:
        return self.pair and self.model.is_additive

    def totals(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Gauss-Hermite nodes and weights for the total momentum."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(count if self.total_std else 1)
        return self.total + self.total_std * nodes, weights / weights.sum()

    def start(self, total: float) -> Start:
        """The start, given the total momentum."""
        q, p, (vq, vp) = self.model.q, self.model.p, (self.model.q_std**2, self.model.p_std**2)
        if not self.pair:
            return Start(q[0], np.sqrt(vq[0]), p[0], np.sqrt(vp[0]))
        lean = (vp[0] - vp[1]) / (vp.sum() or 1)
        difference, spread = p[0] - p[1] + lean * (total - self.total), np.sqrt(4 * vp.prod() / (vp.sum() or 1))
        return Start(
            x_mean=q[1] - q[0],
            x_std=np.sqrt(vq.sum()),
            y_mean=difference / total,
            y_std=spread / abs(total),
            centre=q[0] + self.weight * (q[1] - q[0]),
            centre_slope=self.weight - vq[0] / (vq.sum() or 1),
            centre_variance=vq.prod() / (vq.sum() or 1),
        )

    def momentum(self, y: np.ndarray, total: float) -> np.ndarray:
        """p1."""
        return total * (1 + y) / 2 if self.pair else y

    def y_of(self, momentum: np.ndarray, total: float | np.ndarray) -> np.ndarray:
        return 2 * momentum / total - 1 if self.pair else momentum

    def fields(self, x: np.ndarray, y: np.ndarray, total: float) -> tuple[np.ndarray, np.ndarray]:
        """The components are x, y and, for a pair, the centre."""
        values = np.array(self._at(self.expressions, x, y, total))
        values = values.reshape(-1, len(self.z), *values.shape[1:])
        if self.pair:
            q1, q2, p1, p2 = values.swapaxes(0, 1)
            values = np.stack([q2 - q1, (p1 - p2) / total, q1 + self.weight * (q2 - q1)], axis=1)
        return values[0], values[1:]

    def undefined_at(self, x: np.ndarray, y: np.ndarray, total: float) -> str | None:
        """Which formula has no value at one of these points, if any."""
        bad = ~np.isfinite(self._at(self.expressions, x, y, total)).all(axis=0)
        if not bad.any():
            return None
        x, p1 = x[bad.argmax()], self.momentum(y[bad.argmax()], total)
        q, p = np.reshape([0.0, x, p1, total - p1] if self.pair else [x, p1], (2, 1, -1, 1))
        return undefined_at(self.model, q, p) or f"the kernel has no finite slope at {x:.6g}"

    def centre_correction(self, x: np.ndarray, y: np.ndarray, total: float) -> np.ndarray:
        """The centre's Itô drift less its Stratonovich drift."""
        corrections = [0 * self.z[0]]
        for start in range(4, len(self.expressions), 4):
            b = self.expressions[start : start + 4]
            centre = (1 - self.weight) * b[0] + self.weight * b[1]
            corrections += [component * derivative(centre, z) / 2 for component, z in zip(b, self.z)]
        return np.sum(self._at(corrections, x, y, total), axis=0)

    def gap_noise(self, x: np.ndarray) -> np.ndarray:
        """The gap's noise intensity, at the starting momenta."""
        return np.sqrt((self.fields(x, np.array(self.start(self.total).y_mean), self.total)[1][:, 0] ** 2).sum(axis=0))

    def noise_reaches_start(self) -> bool:
        at_start = self.gap_noise(self.model.q[1:] - self.model.q[:1])[0]
        return bool(at_start >= 0.05 * self.gap_noise(self.width * np.linspace(-4, 4, 81)).max())

    @cached_property
    def is_closed_at_contact(self) -> bool:
        """Whether the gap's noise vanishes with the gap. Then no pair crosses, and one that is head-on collides."""
        if not self.pair:
            return False
        x = self.width * np.array([-_CONTACT, _CONTACT, *np.linspace(-4, 4, 40)])
        strength = np.hypot.reduce(self.fields(x[:, None], np.array([-2, -0.4, 0.3, 2]), self.total)[1][:, 0], axis=0)
        return bool(abs(strength[:2]).max() < 100 * _CONTACT * abs(strength).max())

    def noise_moves_y(self, x: np.ndarray, y: np.ndarray) -> bool:
        """Whether any noise acts on y at any of these points."""
        return bool(self.fields(x, y, self.total)[1][:, 1].any())

    def _at(self, expressions: list, x: np.ndarray, y: np.ndarray, total: float) -> list[np.ndarray]:
        p1 = self.momentum(y, total)
        return on_arrays(
            expressions, self.model.values | dict(zip(self.z, (0.0, x, p1, total - p1) if self.pair else (x, y)))
        )

    def _check_pair(self) -> None:
        model = self.model
        if model.kernel is None or model.length is not None:
            raise refusal("with two degrees of freedom it needs a kernel on the real line.")
        if not model.is_translation_invariant:
            raise refusal(
                "this noise is not translation-invariant, so total momentum varies and momenta may change sign."
            )
        if model.p.prod() <= 0 or (abs(model.p) < _SIGN_MARGIN * model.p_std).any():
            raise refusal(f"the momenta must have one sign, and start {_SIGN_MARGIN:g} p_std or more from zero.")
        if self.noise_moves_y(self.width * np.array([[-1e3], [1e3]]), np.array([-1.0, 1.0])):
            raise refusal("this noise pushes a momentum that is zero, at any distance, so the momenta change sign.")
        x = self.width * np.linspace(-4, 4, 81)
        noise = self.fields(x, np.array(self.start(self.total).y_mean), self.total)[1]
        in_gap, in_q1 = noise[:, 0], noise[:, 2]
        if not (abs(in_gap) > 1e-12 * abs(in_q1)).any():
            raise refusal("there is no noise in the gap q2 - q1, so its density is singular.")
        self.weight = float(-(in_gap * in_q1).sum() / (in_gap**2).sum())  # the centre's noise is then uncorrelated
