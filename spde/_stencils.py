"""Compiled differences on a periodic grid. Arrays carry GHOST copied points at each end."""

import numpy as np

from pulsons.core.jit.loops import loop

GHOST = 3


@loop
def wrap(y: np.ndarray) -> None:
    n = y.size - 2 * GHOST
    for j in range(GHOST):
        y[j], y[n + GHOST + j] = y[n + j], y[GHOST + j]


@loop
def slope(y: np.ndarray, h: float, out: np.ndarray) -> None:
    """Fourth-order central differences."""
    scale = 1 / (12 * h)
    for j in range(y.size - 2 * GHOST):
        out[j + 3] = (8 * (y[j + 4] - y[j + 2]) - (y[j + 5] - y[j + 1])) * scale
    wrap(out)


@loop
def upwind_flux(f: np.ndarray, y: np.ndarray, speed: np.ndarray, out: np.ndarray) -> None:
    """The fifth-order flux f of the field y, with Lax-Friedrichs splitting. out[j] lies left of point j."""
    for j in range(y.size - 2 * GHOST + 1):
        central = 37 * (f[j + 2] + f[j + 3]) - 8 * (f[j + 1] + f[j + 4]) + (f[j] + f[j + 5])
        damping = 10 * (y[j + 3] - y[j + 2]) - 5 * (y[j + 4] - y[j + 1]) + (y[j + 5] - y[j])
        out[j] = (central - max(abs(speed[j + 2]), abs(speed[j + 3])) * damping) * (1 / 60)


@loop
def invert_helmholtz(a: np.ndarray, b: np.ndarray, ratio: float, work: np.ndarray) -> None:
    """Replace a and b by (1 - alpha^2 d^2/dx^2)^-1 of them, to fourth order. `ratio` is alpha/h.

    The cyclic system (B - ratio^2 delta^2) z = B g, with B = (1, 10, 1)/12, factors into one recursive filter
    each way. The two fields go together, so that each hides the other's latency.
    """
    n, off = a.size - 2 * GHOST, ratio**2 - 1 / 12
    decay = 2 * off / (1 + 2 * off + np.sqrt(1 + 4 * off))
    gain, laps = (1 - decay) ** 2 / 12, 1 / (1 - decay**n)
    memory = min(n, int(-38 / np.log(max(abs(decay), 1e-9))) + 2)  # further back, a point has no effect
    s, t = work[0], work[1]
    for j in range(n):
        s[j], t[j] = gain * (a[j + 2] + 10 * a[j + 3] + a[j + 4]), gain * (b[j + 2] + 10 * b[j + 3] + b[j + 4])
    # The 1e-200 keeps decaying tails from becoming denormal numbers, which are slow.
    x = y = 0.0
    for j in range(n - memory, n):
        x, y = decay * x + (s[j] + 1e-200), decay * y + (t[j] + 1e-200)
    x, y = laps * x, laps * y
    for j in range(n):
        x, y = decay * x + (s[j] + 1e-200), decay * y + (t[j] + 1e-200)
        s[j], t[j] = x, y
    x = y = 0.0
    for j in range(memory - 1, -1, -1):
        x, y = decay * x + s[j], decay * y + t[j]
    x, y = laps * x, laps * y
    for j in range(n - 1, -1, -1):
        x, y = decay * x + s[j], decay * y + t[j]
        a[j + 3], b[j + 3] = x, y
    wrap(a)
    wrap(b)
