"""Derivatives of parsed expressions, and their evaluation on arrays or on vector lanes."""

import operator
from collections.abc import Mapping, Sequence
from functools import cache, reduce
from types import SimpleNamespace
from typing import Any

import numpy as np
import sympy as sp

from pulsons.core.errors import InputError
from pulsons.core.formulas.parser import symbol


class Nearest(sp.Function):
    """The nearest integer. It picks a periodic image, so its derivative is zero."""

    is_real = True

    @classmethod
    def eval(cls, x: sp.Expr) -> sp.Expr | None:
        return sp.Integer(round(float(x))) if x.is_Number else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero


def _erf(x: Any) -> Any:
    from scipy.special import erf

    return erf(x)


_SHARED = "exp log sqrt sin cos tan sinh cosh tanh asin acos atan abs sign rint power where minimum maximum"
#: The functions that `jit.elementary` offers for vector lanes, here for arrays.
ARRAYS = SimpleNamespace(
    **{name: getattr(np, name) for name in _SHARED.split()}, sech=lambda x: 1 / np.cosh(x), erf=_erf
)
_RENAMED = {"Abs": "abs", "Nearest": "rint"}


def derivative(expression: sp.Expr, variable: sp.Symbol) -> sp.Expr:
    """The derivative away from kinks, with sign(0) = 0 on them."""
    if not expression.has(sp.Abs, sp.sign):
        return sp.diff(expression, variable)
    hidden = expression.replace(sp.Abs, _RealAbs).replace(sp.sign, _RealSign)
    return sp.diff(hidden, variable).replace(_RealAbs, sp.Abs).replace(_RealSign, sp.sign)


class _RealSign(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero


class _RealAbs(sp.Function):
    """|x| without SymPy's allowance for complex x, which brings in re, im and Dirac deltas."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return _RealSign(self.args[0])


@cache
def tidy_derivative(expression: sp.Expr, variable: sp.Symbol) -> sp.Expr:
    """With common factors and signs pulled out of sums, so that derivatives share their subexpressions."""
    terms = sp.Add.make_args(derivative(expression, variable))
    return sp.Add(*(sp.signsimp(sp.factor_terms(term)) for term in terms))


def vector_field(hamiltonian: sp.Expr, q: Sequence[sp.Symbol], p: Sequence[sp.Symbol]) -> list[sp.Expr]:
    """(dh/dp, -dh/dq)."""
    return [derivative(hamiltonian, each) for each in p] + [-derivative(hamiltonian, each) for each in q]


def evaluate(expression: sp.Expr, known: dict[sp.Expr, Any], functions: Any = ARRAYS) -> Any:
    """Walk the tree. `known` holds the symbols' values, and gains every subexpression's for reuse."""
    if expression in known:
        return known[expression]
    if expression.is_number:
        return float(expression)
    if expression.is_Mul and expression.args[0].is_Number and expression.args[0] < 0:
        return -evaluate(-expression, known, functions)  # a force and its reaction then share their work
    values = [evaluate(each, known, functions) for each in expression.args]
    if expression.is_Add or expression.is_Mul:  # combine scalars first: that is cheaper
        values.sort(key=lambda value: getattr(value, "ndim", 0))
    if expression.is_Add:
        result = reduce(operator.add, values)
    elif expression.is_Mul:
        result = reduce(operator.mul, values)
    elif expression.is_Pow:
        result = _power(values[0], values[1], expression.exp, functions)
    else:
        name = type(expression).__name__
        if not hasattr(functions, _RENAMED.get(name, name)):
            raise InputError(f"an expression simplifies to {name}(...), which is not supported; write it another way.")
        result = getattr(functions, _RENAMED.get(name, name))(*values)
    known[expression] = result
    return result


def _power(base: Any, value: Any, exponent: sp.Expr, functions: Any) -> Any:
    if not (exponent.is_Rational and exponent.q <= 2):
        return functions.power(base, value)
    base = functions.sqrt(base) if exponent.q == 2 else base
    result = base
    for bit in bin(abs(exponent.p))[3:]:
        result = result * result * base if bit == "1" else result * result
    return 1.0 / result if exponent.p < 0 else result


def on_arrays(expressions: Sequence[sp.Expr], values: Mapping[sp.Expr, Any]) -> list[np.ndarray]:
    """Evaluate on NumPy arrays, broadcast to one shape. Overflow gives inf or NaN, for the caller to judge."""
    known = {name: np.asarray(value, float) for name, value in values.items()}
    shape = np.broadcast_shapes(*{value.shape for value in known.values()})
    with np.errstate(all="ignore"):
        return [np.broadcast_to(evaluate(each, known), shape) for each in expressions]


def lift(
    expressions: Sequence[sp.Expr], parameters: Mapping[sp.Symbol, float], keep_signs: bool = True
) -> tuple[tuple[sp.Expr, ...], np.ndarray]:
    """Replace parameters and literals by `constant(k)`, so that models of one structure share compiled code.

    With `keep_signs`, c and -c share a constant. Without, expressions that differ in such signs share a structure.
    """
    slots: dict[sp.Expr, int] = {}
    renamed = {}
    for expression in expressions:
        for node in sp.preorder_traversal(expression):
            if node.is_Float or (node.is_Symbol and node in parameters):
                negative = keep_signs and node.is_Float and node < 0
                slot = slots.setdefault(-node if negative else node, len(slots))
                renamed[node] = -constant(slot) if negative else constant(slot)
    values = np.array([float(parameters.get(node, node)) for node in slots])
    return tuple(expression.xreplace(renamed) for expression in expressions), values


def constant(slot: int) -> sp.Symbol:
    """A run-time constant. The name cannot be typed, so it never meets a user's."""
    return symbol(f"#{slot}")
