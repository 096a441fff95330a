"""What ``converge`` tells the solvers of its model: its tolerance, and the last degree's solution.

The model is the user's function, so no argument leads from ``converge`` to its solvers.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ..._assembly.system import System
from ..._support.arrays import Array
from ..multigrid import multigrid

_MARGIN = 1e-4
_SAME_WORK = 0.1  # a guess suits a problem if its energy and its work agree to this share


class _Hints(NamedTuple):
    rtol: float
    solutions: Sequence[fem.Function]


_NONE = _Hints(0.0, ())
_present = ContextVar("hints", default=_NONE)


@contextmanager
def given(rtol: float, solutions: Sequence[fem.Function]) -> Iterator[None]:
    """Tell the solves in this block that results are wanted to ``rtol``, and offer them guesses."""
    token = _present.set(_Hints(rtol, solutions))
    try:
        yield
    finally:
        _present.reset(token)


def reduction() -> float:
    """Return the factor by which a solve must reduce the error of a :func:`guess`.

    That error is the difference of two degrees, from which ``converge`` makes its estimate. A
    tolerance relative to the solution would lose it under a large offset, such as 300 K.
    """
    return _MARGIN * _present.get().rtol


def guess(system: System, product: Callable[[Array], Array], b: Array) -> Array | None:
    """Return the first offered solution that nearly solves ``A x = b``, or ``None``. Collective.

    ``product`` multiplies by ``A``, and all arrays have the owned entries. The test compares
    ``xᴴ A x`` with ``xᴴ b``, since even a good guess of a lower degree has a large residual.
    """
    V = system.spaces[0]
    for solution in _present.get().solutions if multigrid.applies(system) else ():
        if _kind(solution.function_space) != _kind(V):
            continue
        u = fem.Function(V)
        u.interpolate(solution)
        x = u.x.array[: len(b)]
        energy, work = system.comm.allreduce(np.array([np.vdot(x, product(x)), np.vdot(x, b)]))
        if abs(energy - work) < _SAME_WORK * abs(work):
            return x
    return None


def _kind(V: fem.FunctionSpace) -> tuple[int, str, tuple[int, ...]]:
    """Return what two spaces share if they differ only in their degree."""
    return id(V.mesh), V.ufl_element().family_name, tuple(V.value_shape)
