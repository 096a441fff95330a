"""The value of a bilinear form with the same function as both of its arguments."""

from functools import cached_property

from petsc4py import PETSc

import ufl
from dolfinx import fem

from .._assembly.functional import local_value
from .._assembly.interior.prepared import PreparedForm
from .._assembly.matrix import Forms
from .equations import Equations


class Energy:
    """Evaluates ``a(u, u)`` over the true domain. The functional is compiled on first use."""

    def __init__(self, equations: Equations, forms: Forms) -> None:
        self._equations = equations
        self._forms = forms

    def __call__(self, x: PETSc.Vec) -> complex:
        """Return ``a(u, u)`` for the function ``u`` whose dofs are ``x``. Collective."""
        system = self._equations.system
        functions, functional = self._prepared
        system.layout.assign(x, functions)
        return system.comm.allreduce(local_value(functional, self._equations.measures))

    @cached_property
    def _prepared(self) -> tuple[list[fem.Function], PreparedForm]:
        equations = self._equations
        u = [fem.Function(V) for V in equations.system.spaces]
        parts = []
        for (i, j), block in self._forms.items():
            test, trial = block.prepared.form.arguments()
            parts.append(ufl.replace(block.prepared.form, {test: u[i], trial: u[j]}))
        return u, PreparedForm(sum(parts), equations.measures.boundary, equations.compiler)
