"""A bilinear form with one solution for both of its arguments."""

from functools import cached_property

from petsc4py import PETSc

import ufl
from dolfinx import fem

from .._assembly.functional import local_value
from .._assembly.interior.prepared import PreparedForm
from .._assembly.matrix import Forms
from .equations import Equations


class Energy:
    """``a(u, u)`` over the true domain. It is compiled on first use."""

    def __init__(self, equations: Equations, forms: Forms) -> None:
        self._equations = equations
        self._forms = forms

    def __call__(self, x: PETSc.Vec) -> complex:
        """The value for the ``u`` with this vector. Collective."""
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
