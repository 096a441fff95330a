"""A start for Newton's method that meets the conditions of the symmetric form.

That form turns a misfit at the boundary into a steep gradient, which a nonlinear material may not
survive, and neither may the cells of a state whose boundary dofs alone were set. So the first step
is linearised about the guess with its own boundary values, and spreads the misfit over the domain.
DOLFINx's lifting does the same for its conditions.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from petsc4py import PETSc

import numpy as np

from .._assembly.analysis.blocks import Linear
from .._assembly.assembler import MatrixForms
from .._assembly.symmetric.form import SymmetricForm
from .._assembly.symmetric.misfits import relative_shift
from .._solvers import solving
from .._solvers.linear_solver import LinearSolver
from .._support.arrays import Array
from .base import require_finite
from .equations import Equations
from .matrix import ProblemMatrix
from .unknowns import Unknowns
from .vector import ProblemVector

_MET = 1e-8  # a strong condition is met if its misfit is below this part of the values
_GENTLE = 0.5  # a shift of the gradients by this part of their size is left to Newton's method


class FirstStep:
    """The step from a guess to a state that meets the conditions. All methods are collective.

    Args:
        equations: The problem's spaces and conditions.
        F: The residual.
        matrices: The Jacobian, and the preconditioning matrix if there is one.
        unknowns: The functions that hold the guess.
    """

    def __init__(
        self, equations: Equations, F: Linear, matrices: list[ProblemMatrix], unknowns: Unknowns
    ) -> None:
        self._equations = equations
        self._F = F
        self._matrices = matrices
        self._unknowns = unknowns

    @cached_property
    def _at_rest(self) -> tuple[list[MatrixForms], ProblemVector]:
        """The matrices and the residual, with the guess's own boundary values."""
        setting = self._equations.setting
        setting = replace(setting, essentials=replace(setting.essentials, unknowns_rest=True))
        given = [matrix.in_setting(setting) for matrix in self._matrices]
        return given, ProblemVector(self._equations, self._F, given[0])

    def is_needed(self) -> bool:
        """Return whether the guess is too far from the conditions for an ordinary step."""
        equations = self._equations
        if not equations.measures.boundary.is_symmetric:
            return False
        equations.begin_assembly()
        for rows, u in zip(equations.system.rows, self._unknowns.functions, strict=True):
            sizes = [
                np.abs(x).max(initial=0.0)
                for x in (rows.misfit(u), u.x.array[rows.dolfinx_bcs.mask])
            ]
            misfit, size = np.max(equations.system.comm.allgather(sizes), axis=0)
            if misfit > _MET * size:
                return True
        for form in self._matrices[0].forms.values():
            assert isinstance(form, SymmetricForm)
            equations.measures.load(form.prepared.functions)
            if any(relative_shift(form.terms, u) > _GENTLE for u in self._unknowns.given):
                return True
        return False

    def take(self, linear: LinearSolver, b: PETSc.Vec, x: PETSc.Vec) -> list[Array]:
        """Take the step, with the work vectors ``b`` and ``x``. Returns the new guess."""
        system = self._equations.system
        guess = self._unknowns.read()
        given, residual = self._at_rest
        for matrix, forms in zip(self._matrices, given, strict=True):
            matrix.assemble(rescale=matrix is self._matrices[0], given=forms)
        require_finite(system, self._matrices[0].mat, "Jacobian at the initial guess")
        residual.assemble(b, self._unknowns.functions)
        require_finite(system, b, "residual at the initial guess")
        x.zeroEntries()
        steps = system.layout.read(x)
        with suppress(RuntimeError):  # the Jacobian may be singular at the guess alone
            solving.solve(linear, b, x)
            steps = system.layout.read(x)
        system.layout.write([u[: len(du)] - du for u, du in zip(guess, steps, strict=True)], x)
        self._unknowns.assign(x)
        for rows, u in zip(system.rows, self._unknowns.functions, strict=True):
            rows.dolfinx_bcs.write(u.x.array)
        self._unknowns.publish()
        return self._unknowns.read()
