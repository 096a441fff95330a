"""The NumPy function for each scalar UFL operator."""

import operator
from collections.abc import Callable

import numpy as np
from ufl import classes as c

from .._support.arrays import Array

Values = Array | complex
"""The values of a scalar at all points: a number, or an array that broadcasts against them."""

Operation = Callable[..., Values]


def _on_real_parts(function: Operation) -> Operation:
    """Wrap a function so that it acts on the real parts of its operands."""
    return lambda *operands: function(*map(np.real, operands))


def _special(name: str) -> Operation:
    """Return a function of ``scipy.special``, which is imported on the first call."""

    def function(*operands: Values) -> Values:
        import scipy.special  # slow to import and seldom needed

        return getattr(scipy.special, name)(*operands)

    return function


def _power(base: Values, exponent: Values) -> Values:
    """Compute a power. Exponents 2 to 4 use multiplication, which is far faster than ``pow``."""
    if np.ndim(exponent) == 0 and exponent in (2, 3, 4):
        square = base * base
        return square if exponent == 2 else square * (base if exponent == 3 else square)
    return np.power(base, exponent)


OPERATIONS: dict[type, Operation] = {
    c.Sum: operator.add,
    c.Product: operator.mul,
    c.Division: np.divide,
    c.Power: _power,
    c.Abs: np.abs,
    c.Conj: lambda z: np.conj(z) if np.iscomplexobj(z) else z,
    c.Real: np.real,
    c.Imag: np.imag,
    c.Sqrt: np.sqrt,
    c.Exp: np.exp,
    c.Ln: np.log,
    c.Cos: np.cos,
    c.Sin: np.sin,
    c.Tan: np.tan,
    c.Cosh: np.cosh,
    c.Sinh: np.sinh,
    c.Tanh: np.tanh,
    c.Acos: np.arccos,
    c.Asin: np.arcsin,
    c.Atan: np.arctan,
    c.Atan2: _on_real_parts(np.arctan2),
    c.Erf: _special("erf"),
    c.BesselJ: _special("jv"),
    c.BesselY: _special("yv"),
    c.BesselI: _special("iv"),
    c.BesselK: _special("kv"),
    c.MinValue: _on_real_parts(np.minimum),
    c.MaxValue: _on_real_parts(np.maximum),
    c.EQ: np.equal,
    c.NE: np.not_equal,
    c.LT: _on_real_parts(np.less),
    c.GT: _on_real_parts(np.greater),
    c.LE: _on_real_parts(np.less_equal),
    c.GE: _on_real_parts(np.greater_equal),
    c.AndCondition: np.logical_and,
    c.OrCondition: np.logical_or,
    c.NotCondition: np.logical_not,
    c.Conditional: np.where,
}
