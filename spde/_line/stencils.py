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


def filter_powers(ratio: float, points: int) -> np.ndarray:
    """The powers 1, 2, ... of the decay in `invert_helmholtz`, as far as they matter. `ratio` is alpha/h."""
    off = ratio**2 - 1 / 12
    decay = 2 * off / (1 + 2 * off + np.sqrt(1 + 4 * off))
    return decay ** np.arange(1, min(points, int(-38 / np.log(max(abs(decay), 1e-9))) + 2) + 1)


@loop
def invert_helmholtz(a: np.ndarray, b: np.ndarray, powers: np.ndarray, work: np.ndarray) -> None:
    """Replace a and b by (1 - alpha^2 d^2/dx^2)^-1 of them, to fourth order.

    The cyclic system (B - (alpha/h)^2 delta^2) z = B g, with B = (1, 10, 1)/12, factors into one recursive filter
    each way. Each starts from zero, and what comes around the circle is added afterwards. The two fields go
    together, so that each hides the other's latency.
    """
    n, decay, s, t = a.size - 2 * GHOST, powers[0], work[0], work[1]
    gain, laps = (1 - decay) ** 2 / 12, 1 / (1 - decay**n)
    for g, out in ((a, s), (b, t)):
        for j in range(n):  # the 1e-200 keeps decaying tails from becoming denormal numbers, which are slow
            out[j] = gain * (g[j + 2] + 10 * g[j + 3] + g[j + 4]) + 1e-200
    x = y = 0.0
    for j in range(n):
        s[j] = x = decay * x + s[j]
        t[j] = y = decay * y + t[j]
    for out, around in ((s, laps * x), (t, laps * y)):
        for j in range(powers.size):
            out[j] += around * powers[j]
    x = y = 0.0
    for j in range(n - 1, -1, -1):
        a[j + 3] = x = decay * x + s[j]
        b[j + 3] = y = decay * y + t[j]
    for z, around in ((a, laps * x), (b, laps * y)):
        for j in range(powers.size):
            z[np.uint64(n + 2 - j)] += around * powers[j]  # an unsigned index spares the test for a negative one
        wrap(z)
