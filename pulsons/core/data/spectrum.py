"""The eigenvalues that Camassa-Holm keeps without noise: on the line, the speeds of the peakons that will emerge.

They are those of psi -> exp(-|x|/2 alpha) * (m psi), where m is scaled so that u = exp(-|x|/alpha) * m.
"""

import numpy as np

from pulsons.core.data.profile import Profile
from pulsons.core.errors import InputError, UnsupportedError
from pulsons.core.model.model import Model, require_model
from pulsons.core.parallel.memory import require_memory
from pulsons.core.settings import Count, Table

#: Points on which smooth data is laid; and the kernel widths beside it that make a circle as good as the line.
_POINTS, _PADDING = 2**15, 60
#: Lanczos vectors beyond the eigenvalues wanted, and the residual asked for. An eigenvalue's error is about its square.
_SPARE, _RESIDUAL = 30, 1e-7
MOST_EIGENVALUES = 200


class _Request(Table):
    count: Count


def spectrum(model: Model, count: int) -> np.ndarray:
    """The `count` largest eigenvalues of the start, in falling order. With dispersion, they are those of u + kappa.

    N peakons have N eigenvalues, and zeros follow them.
    """
    require_model(model)
    count, width, profile = _Request.read({"count": count}).count, require_spectrum(model, count), model.profile
    assert model.kernel is not None
    if not isinstance(profile, Profile) and not model.dispersion:
        return _of_peakons(model.q, model.kernel.peak * model.p, width, model.length, count)
    low, high = profile.support() if isinstance(profile, Profile) else (0.0, model.length or 0.0)
    length = model.length or high - low + _PADDING * width
    x = low + np.arange(_POINTS) * length / _POINTS - (0 if model.length else _PADDING * width / 2)
    if not isinstance(profile, Profile):
        u = sum((p * model.kernel(x - q) for q, p in zip(model.q, model.p)), 0 * x)
    else:
        u = profile(x) if model.length or profile.x is None else profile(x.clip(low, high)) * ((x >= low) & (x <= high))
        if profile.name == "m0":
            k = 2 * np.pi * np.fft.rfftfreq(x.size, length / x.size)
            u = np.fft.irfft(np.fft.rfft(u) * 2 * width * model.kernel.peak / (1 + (width * k) ** 2))
    return of_samples(u + model.dispersion, length, width, count)


def require_spectrum(model: Model, count: int) -> float:
    """The width of the peakon kernel."""
    if model.kernel is None or model.kernel.peakon_width is None or model.dimension > 1:
        raise UnsupportedError(
            "only the peakon and helmholtz kernels in one dimension have a spectrum; use one of them."
        )
    if model.dispersion and model.length is None:
        raise UnsupportedError("with dispersion the line has a continuous spectrum; set model.length.")
    if isinstance(count, int) and count > MOST_EIGENVALUES:
        raise InputError(f"the spectrum is limited to {MOST_EIGENVALUES} eigenvalues; ask for fewer.")
    return model.kernel.peakon_width


def of_samples(u: np.ndarray, length: float, width: float, count: int) -> np.ndarray:
    """From u on an even periodic grid. With G the convolution, the symmetric operator G^1/2 m G^1/2 has them."""
    from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

    if not np.isfinite(u).all() or not u.any():
        return np.full(count, 0.0 if np.isfinite(u).all() else np.nan)
    k = 2 * np.pi * np.fft.rfftfreq(u.size, length / u.size)
    m = np.fft.irfft(np.fft.rfft(u) * (1 + (width * k) ** 2) / (2 * width))
    root, shift = np.sqrt(4 * width / (1 + (2 * width * k) ** 2)), abs(u).max()  # the shift makes the residual absolute

    def apply(psi: np.ndarray) -> np.ndarray:
        return np.fft.irfft(root * np.fft.rfft(m * np.fft.irfft(root * np.fft.rfft(psi)))) + shift * psi

    operator, start = LinearOperator((u.size,) * 2, apply, dtype=float), np.random.default_rng(0).normal(size=u.size)
    try:
        found = eigsh(
            operator, count, which="LA", v0=start, ncv=min(2 * count + _SPARE, u.size), tol=_RESIDUAL, maxiter=40
        )[0]
    except ArpackNoConvergence as error:  # the rest crowd about 0
        found = error.eigenvalues
    return np.pad(np.sort(found - shift)[::-1], (0, count - found.size))


def _of_peakons(q: np.ndarray, p: np.ndarray, width: float, length: float | None, count: int) -> np.ndarray:
    require_memory(50 * q.size**2, "give the peakons as smooth data")
    gaps = abs(q[:, None] - q) % (length or np.inf) / (2 * width)
    green = np.exp(-gaps)
    if length is not None:
        green = (green + np.exp(gaps - length / (2 * width))) / -np.expm1(-length / (2 * width))
    sizes, vectors = np.linalg.eigh(green)
    root = vectors * np.sqrt(sizes.clip(0))
    return np.pad(np.linalg.eigvalsh(root.T * p @ root)[::-1], (0, count))[:count]
