"""Crossings and collisions of a pair, elementwise: `ops` is NumPy's functions or the vector lanes'."""

from typing import Any

RUNNING, COLLIDED, UNSOLVED = 0, 1, 2
#: The rows that follow q, p and the last increments in a batch's state.
EVENT_ROWS = ("status", "stop_time", "first_crossing", "pair", "odds")
#: A head-on pair closer than this many alphas has collided.
CONTACT = 1e-5
#: A solve that fails with a head-on pair within this many times CONTACT has failed because of their collision.
NEAR = 1e4


def nearest_image(ops: Any, gap: Any, length: Any) -> Any:
    return gap if length is None else gap - length * ops.rint(gap / length)


def head_on(ops: Any, product: Any, distance: Any, closing: Any, slope: Any, dt: Any, contact: Any) -> Any:
    """Opposite momenta (`product` < 0) that touch, or that blow up faster than the step can follow."""
    return (product < 0) & ((distance < contact) | (dt * ops.abs(closing * slope) >= 0.5))


def meeting(ops: Any, before: Any, after: Any, variance: Any) -> tuple[Any, Any, Any]:
    """For a gap that goes from `before` > 0 to `after`: the chance that it touched zero, when, and a rank.

    `variance` is that of the gap's noise over the step, or None to look at the ends alone. The time is a share
    of the step. The lowest rank marks the pair to report: the earliest sure crossing, else the likeliest touch.
    """
    crossed = after <= 0
    share = before / (before + ops.abs(after) + 1e-300)
    touched = 0.0 if variance is None else ops.exp(-2.0 * before * ops.abs(after) / (variance + 1e-100))
    chance = ops.where(crossed, 1.0, touched)
    return chance, share, ops.where(crossed, share, 3.0 - chance)
