"""Elementary functions and the random generator on vector lanes. All the bit tricks live here.

The C library's functions take one number at a time, so the common ones are written out as Taylor polynomials
on a reduced range. They are good to a few units in the last place.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from pulsons.core.jit.values import Index, Number, Value, intrinsic, library_call, where

fma, sqrt, rint, floor, abs = (partial(intrinsic, name) for name in ("fma", "sqrt", "rint", "floor", "fabs"))
asin, acos, atan, erf = (partial(library_call, name) for name in ("asin", "acos", "atan", "erf"))

#: Adding this rounds a real to an integer, and leaves that integer in the low bits.
_ROUNDER = 1.5 * 2.0**52
#: exp is zero below this (1e-150), so that products never become denormal, which is slow.
_FLUSH = -345.0
_ONE = 0x3FF0000000000000
_LN2 = (0.6931471805599453, 2.3190468138462996e-17)
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
#: exp(x) = 1 + x g(x) for |x| <= ln(2)/2, to 1e-8: Chebyshev's interpolant of g.
_ROUGH_EXP = [
    1.0,
    *Chebyshev.interpolate(lambda x: np.expm1(x) / x, 5, [-0.35, 0.35]).convert(kind=Polynomial).coef.tolist(),
]
_LOW = 0xFFFFFFFF


def minimum(a: Number, b: Number) -> Value:
    """`a` if either is NaN."""
    return where(a > b, b, a)


def maximum(a: Number, b: Number) -> Value:
    return where(a < b, b, a)


def exponent_of(x: Value) -> Value:
    """The integer floor(log2 x), for x > 0."""
    return (x.reinterpreted() >> 52) - 1023


def power_of_two(exponent: Value) -> Value:
    return ((exponent + 1023) << 52).reinterpreted()


def sign(x: Value) -> Value:
    return where(x > 0, 1.0, where(x < 0, -1.0, 0.0))


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = fma(total, x, coefficient)
    return total


def exp(x: Value) -> Value:
    if not isinstance(x, Value):
        return math.exp(x)
    rounded = fma(x, 1 / _LN2[0], _ROUNDER)
    k = rounded - _ROUNDER
    rest = fma(k, -_LN2[0], x)
    if x.builder.rough:
        series = _polynomial(rest, _ROUGH_EXP)
    else:
        series = _polynomial(fma(k, -_LN2[1], rest), [1 / math.factorial(n) for n in range(13)])
    value = series * ((rounded.reinterpreted() << 52) + _ONE).reinterpreted()
    return where(x < _FLUSH, 0.0, where(x > 709.0, math.inf, value))


def _log_of_normal(x: Value) -> Value:
    """x = 2^k m with m in [sqrt(1/2), sqrt 2), and ln m = 2 atanh((m - 1)/(m + 1))."""
    biased = (x.reinterpreted() + (_ONE - 0x3FE6A09E667F3BCD)) >> 52
    m = (x.reinterpreted() - (biased << 52) + _ONE).reinterpreted()
    k = (biased | 0x4330000000000000).reinterpreted() - (2.0**52 + 1023)
    s = (m - 1.0) / (m + 1.0)
    return fma(k, _LN2[0], s * _polynomial(s * s, [2 / (2 * n + 1) for n in range(10)]))


def log(x: Value) -> Value:
    if not isinstance(x, Value):
        return math.log(x) if x > 0 else math.nan
    return where(x > 0, where(x < math.inf, _log_of_normal(x), x), where(x.equals(0), -math.inf, math.nan))


def power(base: Any, exponent: Any) -> Number:
    """A negative base needs a whole exponent."""
    if not isinstance(base, Value):
        if not isinstance(exponent, Value):
            return math.pow(base, exponent)
        base = Value(exponent.builder, exponent.builder.code_of(base, exponent.element))
    size, odd = exp(exponent * log(abs(base))), abs(0.5 * exponent - rint(0.5 * exponent))
    signed = where(odd <= 0, size, where(odd >= 0.5, -size, math.nan))
    return where(abs(exponent) <= 0, 1.0, where(base < 0, signed, size))


def _turned(x: Value, quarters: Value) -> tuple[Value, Value]:
    """Sine and cosine of x + quarters * pi/2, for |x| <= pi/4."""
    square = x * x
    s = x * _polynomial(square, [(-1) ** n / math.factorial(2 * n + 1) for n in range(8)])
    c = _polynomial(square, [(-1) ** n / math.factorial(2 * n) for n in range(9)])
    even = (quarters & 1).equals(0)
    flip_sine, flip_cosine = (quarters >> 1) << 63, ((quarters + 1) >> 1) << 63
    sine = (where(even, s, c).reinterpreted() ^ flip_sine).reinterpreted()
    return sine, (where(even, c, s).reinterpreted() ^ flip_cosine).reinterpreted()


def _sine_cosine(x: Value) -> tuple[Value, Value]:
    rounded = fma(x, 1 / _HALF_PI[0], _ROUNDER)
    for part in _HALF_PI:
        x = fma(rounded - _ROUNDER, -part, x)
    return _turned(x, rounded.reinterpreted())


def sin(x: Value) -> Value:
    return _sine_cosine(x)[0]


def cos(x: Value) -> Value:
    return _sine_cosine(x)[1]


def tan(x: Value) -> Value:
    return sin(x) / cos(x)


def cosh(x: Value) -> Value:
    return 0.5 * (exp(x) + exp(-x))


def sinh(x: Value) -> Value:
    series = x * _polynomial(x * x, [1 / math.factorial(2 * n + 1) for n in range(8)])
    return where(abs(x) < 0.5, series, 0.5 * (exp(x) - exp(-x)))


def sech(x: Value) -> Value:
    decay = exp(-abs(x))
    return 2.0 * decay / fma(decay, decay, 1.0)


def tanh(x: Value) -> Value:
    return where(abs(x) > 20.0, sign(x), sinh(x) / cosh(x))


def philox(counter: Sequence[Any], key: Value) -> list[Value]:
    """Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011): four 32-bit words, each in a 64-bit lane."""
    c0, c1, c2, c3 = counter
    for n in range(10):
        first, second = (c0 & _LOW) * 0xD2511F53, (c2 & _LOW) * 0xCD9E8D57
        k0, k1 = key + n * 0x9E3779B9, (key >> 32) + n * 0xBB67AE85
        c0, c1, c2, c3 = (second >> 32) ^ c1 ^ k0, second, (first >> 32) ^ c3 ^ k1, first
    return [word & _LOW for word in (c0, c1, c2, c3)]


def normal_pair(counter: Sequence[Index], key: Value) -> tuple[Value, Value]:
    """Two independent standard normals by Box-Muller, from two uniforms of 52 bits."""
    words = philox(counter, key)
    u, v = (((((high << 32) | low) >> 12) | _ONE).reinterpreted() for high, low in (words[:2], words[2:]))
    radius = sqrt(-2.0 * _log_of_normal(2.0 - u))
    rounded = fma(v, 4.0, _ROUNDER)
    sine, cosine = _turned(fma(v, 4.0, _ROUNDER - rounded) * _HALF_PI[0], rounded.reinterpreted())
    return radius * cosine, radius * sine
