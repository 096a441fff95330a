"""The recognition of flow and mixed elasticity, and the approximation of their Schur complement.

Let ``F = σ − div ν grad`` be the velocity's block, ``C`` the pressure's, and ``b₁ p div v`` and
``b₂ q div u`` the couplings. The Schur complement is ``C − b₁ b₂ div F⁻¹ grad``. It is close to
``C + M`` where ν dominates, and to ``C + L`` where σ does. ``M`` is the mass matrix with the weight
``−b₁ b₂ / ν``, and ``L`` the Laplacian with the weight ``−b₁ b₂ / σ``. If ``F`` has an advection
velocity ``w``, then ``N`` is the matrix of ``w·∇p q / ν`` with the weight of ``L``. The
coefficients are evaluated at the midpoints of the cells.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from ..._assembly.algebra.layout import cell_dofs, nodes_of, owned_size
from ..._assembly.analysis.character import coefficients, sampled_midpoints
from ..._assembly.interior.cells import Cells
from ..._assembly.interior.prepared import Compiler, PreparedForm
from ..._assembly.interior.tensors import add_cells
from ..._assembly.matrix import Forms
from ..._assembly.system import System
from ..._extension.fields import Element, Field, PiolaField, dofs, fields
from ..._extension.points import CellPoints
from ..._kernels.rows import create_row_matrix, row_arrays
from ..._pointwise import Jet
from ..._support.arrays import Array
from ..._support.parallel import accumulate, anywhere, collective, extent

# In these limits, d is the size of the domain.
_INERTIA = 30.0  # σ matters if σ d² / ν is above this
_CONVECTION = 20.0  # advection matters if the Reynolds number |w| d / ν is above this
_BUCKLING = -30.0  # a block counts as indefinite if σ d² / ν is below this


class SystemField(NamedTuple):
    """One field of a system, and the index of the block that contains it."""

    block: int
    field: Field

    def components(self) -> list[int]:
        """Return the field's flat component indices within the block's space."""
        return list(self.field.slots)


class SchurParts(NamedTuple):
    """The matrices defined in the module's docstring. ``L`` and ``N`` are None if negligible."""

    M: PETSc.Mat
    L: PETSc.Mat | None
    N: PETSc.Mat | None


class Saddle:
    """The fields of a saddle-point problem. All methods are collective.

    Attributes:
        velocity: The vector field whose divergence is constrained.
        pressure: The Lagrange multiplier of that constraint.
        elliptic: The velocity, and any other elliptic fields, such as a temperature.
    """

    def __init__(
        self,
        system: System,
        forms: Forms,
        velocity: SystemField,
        pressure: SystemField,
        elliptic: list[SystemField],
    ) -> None:
        self._boundary = next(iter(forms.values())).prepared.boundary
        self._system = system
        self._forms = forms
        self._mesh = system.spaces[0].mesh
        self._constants = fem.functionspace(self._mesh, ("DG", 0))
        self.velocity = velocity
        self.pressure = pressure
        self.elliptic = elliptic

    def alone(self, part: SystemField) -> tuple[fem.FunctionSpace, Array]:
        """Return a space for one field alone, and the system's row for each of its owned dofs."""
        W = self._system.spaces[part.block]
        offset = self._system.layout.offsets[part.block]
        if not W.ufl_element().is_mixed:
            return W, offset + np.arange(owned_size(W))
        # Creating a new space is several times as fast as collapsing a subspace.
        element = _leaves(W.ufl_element())[fields(W.ufl_element()).index(part.field)]
        V = fem.functionspace(self._mesh, element)
        positions = part.field.offset + np.arange(V.element.space_dimension)
        at = np.empty(owned_size(V) + V.dofmap.index_map.num_ghosts * V.dofmap.bs, dtype=np.int64)
        at[cell_dofs(V)] = dofs(W, np.arange(len(W.dofmap.list)), positions[None])
        return V, offset + at[: owned_size(V)]

    def schur_parts(self, Q: fem.FunctionSpace) -> SchurParts:
        """Assemble ``M``, ``L`` and ``N`` on the pressure's space ``Q`` from :meth:`alone`."""
        comm = self._mesh.comm
        points = sampled_midpoints(self._mesh, sample=False)
        nu, sigma, advection = _moduli(self._forms, self.velocity, points)
        weight = -_coupling(self._forms, self.velocity, self.pressure, points)
        p = ufl.TrialFunction(Q)
        q = ufl.TestFunction(Q)
        mass = self._assembled(self._by_cell(_ratio(weight, nu)) * ufl.inner(p, q))

        size = extent(comm, self._mesh.geometry.x)
        rate = _ratio(sigma, nu)
        drift = _ratio(advection, nu)
        inertia = (rate.real + np.abs(rate.imag)) * size**2  # imaginary if the flow oscillates
        convects = anywhere(comm, np.abs(drift) * size > _CONVECTION)
        continuous = self.pressure.field.facet_nodes.size > 0
        if not (continuous and (convects or anywhere(comm, inertia > _INERTIA))):
            return SchurParts(mass, None, None)
        weight = _ratio(weight, np.where(inertia > 1, sigma, nu / size**2))
        # The small mass term keeps the Laplacian nonsingular in an enclosed flow.
        laplacian = self._by_cell(weight) * ufl.inner(ufl.grad(p), ufl.grad(q))
        laplacian += self._by_cell(weight / size**2) * ufl.inner(p, q)
        if not convects:
            return SchurParts(mass, self._assembled(laplacian), None)
        advection = ufl.as_vector([self._by_cell(weight * along) for along in drift])
        N = self._assembled(ufl.inner(ufl.dot(advection, ufl.grad(p)), q))
        self._add_inflow(N, Q, weight, drift)
        return SchurParts(mass, self._assembled(laplacian), N)

    def outflow(self, Q: fem.FunctionSpace) -> Array:
        """Mark the owned pressure dofs on facets where the normal velocity is unconstrained."""
        rows = self._system.rows[self.velocity.block]
        constrained = rows.constrained[self.velocity.components()].any(0)
        for part in rows.declared:
            if part.directions is None or part.field != self.velocity.field:
                continue
            n = rows.dofs.facets.n_h[:, :, None]
            along_n = np.einsum("ifp,ijfp,jfp->f", n, part.directions.projector(n), n)
            constrained |= part.mask & (along_n > 0.5)
        return self._on_facets(Q, ~constrained) > 0

    def _add_inflow(self, N: PETSc.Mat, Q: fem.FunctionSpace, weight: Array, drift: Array) -> None:
        """Add the Robin term ``|w·n| p q / ν`` on inflow facets to ``N``, in lumped form."""
        facets = self._boundary.facets
        inward = np.maximum(-(drift[:, facets.cells].real * facets.n_h).sum(0), 0)
        area = facets.jacobian / (facets.tdim - 1)
        diagonal = N.createVecLeft()
        diagonal.array_w[:] = self._on_facets(Q, weight[facets.cells] * inward * area)
        N.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)

    def _on_facets(self, Q: fem.FunctionSpace, values: Array) -> Array:
        """Divide each exterior facet's value among its dofs, and return the owned dofs' sums."""
        facets = self._boundary.facets
        on = dofs(Q, facets.cells, fields(Q.ufl_element())[0].facet_nodes[facets.local])
        return accumulate(Q.dofmap.index_map, on, values[:, None] / on.shape[1])[: owned_size(Q)]

    def _by_cell(self, values: Array) -> fem.Function:
        """Create the piecewise constant function with these values in the owned cells."""
        f = fem.Function(self._constants)
        f.x.array[self._constants.dofmap.list[: len(values), 0]] = values
        return f

    def _assembled(self, integrand: ufl.classes.Expr) -> PETSc.Mat:
        """Assemble the matrix of an integrand over the straight mesh, without boundary terms."""
        form = PreparedForm(integrand * ufl.dx, self._boundary, Compiler())
        A = create_row_matrix(nodes_of(form.spaces[0]), None)
        target = Cells(form.spaces, A, row_arrays(A), (0, 0))
        with collective(self._mesh.comm):
            add_cells(target, form.tensor_integrals)
        A.assemble()
        return A


def saddle_of(system: System, forms: Forms, suits: Callable[[Field], bool]) -> Saddle | None:
    """Recognise a saddle-point problem that the block preconditioner can solve. Collective.

    Args:
        system: The spaces and conditions.
        forms: The blocks of the matrix's form.
        suits: A function that says whether multigrid can handle a field.

    Returns:
        The roles of the fields, if there is exactly one pressure and every other field is elliptic
        or a Real element. Otherwise ``None``.
    """
    parts = [part for part in _parts(system) if not part.field.real]
    if (
        system.has_continuity
        or len(parts) < 2
        or any(isinstance(p.field, PiolaField) for p in parts)
    ):
        return None
    msh = system.spaces[0].mesh
    points = sampled_midpoints(msh)
    size = extent(msh.comm, msh.geometry.x)

    def is_elliptic(part: SystemField) -> bool:
        nu, sigma, _ = _moduli(forms, part, points)
        definite = (np.abs(nu) > 0) & (_ratio(sigma, nu).real * size**2 > _BUCKLING)
        return suits(part.field) and not anywhere(msh.comm, ~definite)

    pairs = [
        (u, p)
        for u in parts
        for p in parts
        if u.field.shape == (msh.geometry.dim,) and not p.field.shape
        if not anywhere(msh.comm, _coupling(forms, u, p, points) == 0)
    ]
    if len(pairs) != 1:
        return None
    velocity, pressure = pairs[0]
    others = [part for part in parts if part != pressure]
    if not all(map(is_elliptic, others)):
        return None
    return Saddle(system, forms, velocity, pressure, others)


def _parts(system: System) -> Iterator[SystemField]:
    for block, V in enumerate(system.spaces):
        yield from (SystemField(block, field) for field in fields(V.ufl_element()))


def _leaves(element: Element) -> list[Element]:
    """Return the element of each field of a possibly mixed element."""
    parts = element.sub_elements
    return [leaf for part in parts for leaf in _leaves(part)] if element.is_mixed else [element]


def _between(
    forms: Forms, test: SystemField, trial: SystemField, points: CellPoints
) -> Callable[[int, tuple[int, ...], int, tuple[int, ...]], Array]:
    """Return a function that looks up the form's coefficients between two fields, at ``points``.

    Its arguments are the test component and its derivatives, then the trial component and its
    derivatives.
    """
    rows = test.components()
    columns = trial.components()
    found = {}
    if (form := forms.get((test.block, trial.block))) is not None:
        found = coefficients(
            form, points, lambda key: key[0].component in rows and key[1].component in columns
        )
    zero = np.zeros(len(points.cells))
    return lambda i, x, j, y: found.get((Jet(0, rows[i], x), Jet(1, columns[j], y)), zero)


def _moduli(forms: Forms, part: SystemField, points: CellPoints) -> tuple[Array, Array, Array]:
    """Return a field's diffusion ν, reaction σ and advection velocity ``(gdim, cells)``.

    For a vector field, ν is the modulus of longitudinal waves.
    """
    C = _between(forms, part, part, points)
    count = len(part.field.slots)
    axes = range(points.tdim)
    along = [(i, i) for i in axes] if count == points.tdim else list(np.ndindex(count, points.tdim))
    nu = np.mean([C(i, (x,), i, (x,)) for i, x in along], axis=0)
    sigma = np.mean([C(i, (), i, ()) for i in range(count)], axis=0)
    # Advection may act on the test function too, as in the skew-symmetric form.
    by_component = [[C(i, (), i, (x,)) - C(i, (x,), i, ()) for x in axes] for i in range(count)]
    return nu, sigma, np.mean(by_component, axis=0)


def _coupling(forms: Forms, u: SystemField, p: SystemField, points: CellPoints) -> Array:
    """Return the product ``b₁ b₂`` of the coupling coefficients in each cell.

    Either coupling term may be integrated by parts, and may have a full tensor as its coefficient.
    """
    G = _between(forms, u, p, points)
    D = _between(forms, p, u, points)
    products = [
        (G(i, (x,), 0, ()) - G(i, (), 0, (x,))) * (D(0, (), i, (x,)) - D(0, (x,), i, ()))
        for i, x in np.ndindex(points.tdim, points.tdim)
    ]
    return np.sum(products, axis=0) / points.tdim


def _ratio(a: Array, b: Array) -> Array:
    """Return ``a / b``, or zero where ``b`` is zero."""
    return np.divide(a, b, out=np.zeros(a.shape, np.result_type(a, b)), where=b != 0)
