"""A function that is given by samples: where they lie, and whether the last one repeats the first."""

import numpy as np

from pulsons.core.errors import InputError

#: A last sample within this share of the spacing from the period's end lies on it, whatever its digits.
_AT_THE_END = 0.05
#: A seam this many times as rough with the last sample as without shows that it is a repeat.
_ROUGHER = 4.0


def precision(values: np.ndarray) -> np.ndarray:
    """A unit in the last place that each number was kept to: by decimals, by digits, or in single precision."""
    size = np.maximum(abs(values), 1e-300)
    units = [np.full(values.size, 10.0**-decimals) for decimals in range(13)]
    units += [10.0 ** (np.floor(np.log10(size)) + 1 - digits) for digits in range(1, 13)]
    fitting = [unit for unit in units if (abs(values / unit - np.rint(values / unit)) < 1e-3).all()]
    if (values.astype(np.float32) == values).all():
        fitting.append(1.2e-7 * size)
    return np.max([1e-13 * abs(values).max() + 0 * size, *fitting], axis=0)


def one_period(
    name: str, data: np.ndarray, x: np.ndarray | None, length: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """The samples' positions and values. On a circle, without a last one that closes the period."""
    if x is None:
        if length is None:
            raise InputError(f"samples of {name} need their positions x, or a periodic length.")
        data = data[:-1] if _repeats_its_start(data) else data
        x = np.linspace(0, length, data.size, endpoint=False)
    if x.size != data.size or x.size < 4:
        raise InputError(f"x and {name} need the same length, 4 or more; they have {x.size} and {data.size}.")
    if (np.diff(x) <= 0).any():
        raise InputError(f"x must increase, but does not after {x[np.argmax(np.diff(x) <= 0)]:g}; sort the rows.")
    if length is None:
        return x, data
    missing, unit, spacing = length - (x[-1] - x[0]), precision(x), np.diff(x)
    closed = abs(missing) <= max(_AT_THE_END * min(spacing[0], spacing[-1]), min(unit[0] + unit[-1], 0.5 * spacing[-1]))
    if not closed and not 0 < missing <= 2.5 * spacing.max():
        raise InputError(f"x spans {x[-1] - x[0]:g} but length is {length:g}; sample one whole period.")
    if closed:
        if abs(data[-1] - data[0]) > 2 * abs(np.diff(data)).max() + precision(data)[[0, -1]].sum():
            raise InputError(f"{name} is {data[0]:g} and {data[-1]:g} at the two ends of its period; make them equal.")
        x, data, unit = x[:-1], data[:-1], unit[:-1]
    even = np.linspace(0, length, x.size, endpoint=False)
    even += np.mean(x - even)
    return (even if (abs(x - even) <= np.minimum(unit.max(), 0.25 * spacing.min())).all() else x), data


def _repeats_its_start(data: np.ndarray) -> bool:
    """Equal ends may be chance, so the seam must also be smoother without the last sample. Flat ends tell nothing."""
    if data.size < 8 or abs(data[-1] - data[0]) > (unit := precision(data))[[0, -1]].sum():
        return False
    kept, dropped = (abs(np.diff(np.append(each[-3:], each[:3]), 3)).max() for each in (data, data[:-1]))
    return bool(kept > _ROUGHER * max(dropped, unit.max() / 4))
