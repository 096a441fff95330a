"""``form`` and ``assemble_scalar``: compiled forms that carry their true boundary."""

from collections.abc import Iterable, Sequence
from copy import copy
from functools import partial
from typing import Any, NoReturn, TypeAlias
from weakref import WeakValueDictionary

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import default_scalar_type, fem, mesh

from .._assembly.analysis.blocks import (
    CompiledForm,
    FormSource,
    flattened,
    is_zero,
    nonzero,
    sources_of,
)
from .._assembly.analysis.coverage import EntityMaps
from .._assembly.analysis.integrals import check_functions, differentiates_on_boundary
from .._assembly.assembler import SystemAssembler
from .._assembly.conditions.condition import GivenCondition, unpack_conditions
from .._assembly.forms import highest_degree
from .._assembly.functional import local_value, use_materials_of
from .._assembly.interior.prepared import Compiler, CompilerOptions, PreparedForm
from .._assembly.symmetric.refusals import check_form
from .._assembly.terms.measures import Measures
from .._assembly.terms.natural import check_natural
from .._assembly.warnings.cut_terms import warn_of_conditionals
from .._boundary.true_boundary import TrueBoundary, unpack
from .._kernels import bridge, build
from .._support.reporting import NotForDolfinx
from .state.memory import FreeForm
from .state.registry import workspace_of
from .state.workspace import Workspace

Packed: TypeAlias = object
"""Constants or coefficients packed by DOLFINx. Only DOLFINx's own forms accept them."""


# The proxy that ``Form.function_spaces`` returns for each space. ``fem.extract_function_spaces``
# compares spaces by identity, so each space must have only one proxy.
_proxies: WeakValueDictionary[int, fem.FunctionSpace] = WeakValueDictionary()


def _proxy(V: fem.FunctionSpace) -> fem.FunctionSpace:
    """Return a copy of ``V`` whose ``contains`` accepts the spaces of both kinds of condition.

    ``fem.bcs_by_block`` can then sort this package's conditions as well as DOLFINx's.
    """
    if (proxy := _proxies.get(id(V))) is None:
        proxy = _proxies[id(V)] = copy(V)
        proxy.contains = partial(bridge.contains, V)
        proxy.original = V
    return proxy


class Form(CompiledForm):
    """A compiled form that is integrated over the true domain. Create one with :func:`form`."""

    def __init__(self, source: FormSource, workspace: Workspace, boundary: TrueBoundary) -> None:
        super().__init__(source)
        self._free = free = _free_form(source)
        self._workspace = workspace
        self._boundary = boundary
        self._spaces = [_proxy(V) for V in free.spaces]
        self._assembler: SystemAssembler | None = None  # only a functional has its own

    @property
    def function_spaces(self) -> list[fem.FunctionSpace]:
        """The function space of each argument: the test space first, then the trial space."""
        return list(self._spaces)

    @property
    def rank(self) -> int:
        """The number of arguments: 0 for a functional, 1 if linear, and 2 if bilinear."""
        return len(self._spaces)

    @property
    def mesh(self) -> mesh.Mesh:
        """The straight-sided mesh."""
        return self._boundary.mesh

    @property
    def dtype(self) -> np.dtype:
        """The scalar type of the form, which is PETSc's."""
        return build.SCALAR

    def __getattr__(self, name: str) -> NoReturn:
        if name == "_cpp_object":
            raise NotForDolfinx(
                "A form of pefem_dolfinx has boundary terms that DOLFINx cannot assemble. Use "
                "pefem_dolfinx.assemble_scalar, or the functions of pefem_dolfinx.petsc."
            )
        raise AttributeError(f"'Form' object has no attribute {name!r}")


AnyForm: TypeAlias = Form | fem.Form | None
Given: TypeAlias = ufl.Form | ufl.ZeroBaseForm | Form | Iterable["Given"] | None
Made: TypeAlias = Form | list["Made"] | None


def form(
    form: Given,
    dtype: npt.DTypeLike = default_scalar_type,
    form_compiler_options: CompilerOptions = None,
    jit_options: CompilerOptions = None,
    jit_comm: MPI.Intracomm | None = None,
    entity_maps: EntityMaps = None,
    *,
    boundary: TrueBoundary,
    natural: str = "conservative",
    bcs: Sequence[GivenCondition] | None = None,
) -> Made:
    """Compile a UFL form, or nested lists of forms, for assembly on the true domain. Collective.

    Use it in place of ``dolfinx.fem.form``, and pass the result to :func:`assemble_scalar`, to the
    functions of :mod:`pefem_dolfinx.petsc` or to a problem class. DOLFINx's own assemblers do not
    accept it.

    Args:
        form: A UFL form, or lists of them of any depth, with ``None`` for a zero block.
        dtype: The scalar type, which must be PETSc's.
        form_compiler_options: Options for FFCx.
        jit_options: Options for DOLFINx's JIT compiler.
        jit_comm: The MPI communicator for the JIT compilation, as in ``dolfinx.fem.form``.
        entity_maps: The entity maps for coefficients on a submesh of ``boundary.mesh``, or on its
            parent mesh.
        boundary: The true boundary of the mesh.
        natural: How natural conditions are imposed on the true boundary: ``"conservative"`` or
            ``"pointwise"``. See :class:`LinearProblem`. All forms of a system need the same value.
        bcs: The conditions of the system that the form belongs to. The form is assembled with the
            terms that they add, so its matrices and vectors may be scaled, summed and multiplied.
            :func:`~pefem_dolfinx.petsc.assemble_matrix` and :func:`~pefem_dolfinx.petsc.set_bc`
            still need the conditions, to impose them. Conditions on other spaces are ignored.
            On a boundary from :func:`symmetrize`, give all conditions of the system.

    Returns:
        The compiled form, or lists of compiled forms with the same structure as ``form``. Each has
        the attributes ``function_spaces``, ``rank``, ``mesh`` and ``dtype``.

    Raises:
        TypeError: If ``form`` is not a UFL form, ``boundary`` is not a :class:`TrueBoundary`, or
            ``bcs`` is not a list of conditions.
        ValueError: If ``dtype`` or ``natural`` is invalid, or a form is on another mesh, is on a
            subspace that is not collapsed, or has several test functions.
        NotImplementedError: If a form has an unsupported element or term, or the compiler option
            ``"part"`` asks for less than the full form.

    Example:
        The entries of this load vector add up to the area of the unit disk:

        >>> data = pefem.io.read_cad("demos/geometry/disk.geo", MPI.COMM_WORLD, h=0.3)
        >>> V = fem.functionspace(data.mesh, ("Lagrange", 2))
        >>> v = ufl.TestFunction(V)
        >>> L = pefem.form(ufl.inner(1.0, v) * ufl.dx, boundary=data.boundary)
        >>> b = pefem.petsc.assemble_vector(L)
        >>> print(f"{b.sum().real:.6f}")
        3.141593
    """
    record = unpack(boundary)
    check_natural(natural)
    if np.dtype(dtype) != build.SCALAR:
        raise ValueError(f"dtype must be PETSc's {build.SCALAR}, not {np.dtype(dtype)}.")
    if (form_compiler_options or {}).get("part", "full") != "full":
        raise NotImplementedError(
            'The form compiler option "part" is not supported. Assemble the whole matrix, and use '
            "A.getDiagonal()."
        )
    build.prepare(record.mesh.comm, jit_options)
    workspace = workspace_of(boundary, record)
    compiler = Compiler(form_compiler_options, jit_options, entity_maps, jit_comm)
    conditions = None if bcs is None else tuple(unpack_conditions(bcs))
    result = _compiled(
        form, FormSource(None, record, natural, conditions, compiler), workspace, boundary
    )
    with_arguments = [item._free for item in flattened(result) if item is not None and item.rank]
    spaces = [V for free in with_arguments for V in free.spaces]
    for free in with_arguments:
        free.degree = free.degree or highest_degree(spaces)
        workspace.add(free)
    if with_arguments:  # find the materials now, since a vector may be assembled before a matrix
        workspace.find_materials(with_arguments, assembling=False)
    return result


def _compiled(item: Given, how: FormSource, workspace: Workspace, boundary: TrueBoundary) -> Made:
    """Compile one form, or each form in nested lists, with the arguments in ``how``."""
    if isinstance(item, Form) and item._boundary is boundary:
        if item._workspace is workspace and how.conditions in (None, item._free.conditions):
            return item
        (source,) = sources_of(item)  # compile it again, for other conditions or a moved mesh
        conditions = source.conditions if how.conditions is None else how.conditions
        return Form(source._replace(conditions=conditions), workspace, boundary)
    if isinstance(item, ufl.Form | ufl.ZeroBaseForm) and (item.arguments() or nonzero(item)):
        return Form(how._replace(form=item), workspace, boundary)
    if is_zero(item):
        return None
    if isinstance(item, Iterable) and not isinstance(item, str | ufl.core.expr.Expr):
        return [_compiled(part, how, workspace, boundary) for part in item]
    raise TypeError(
        f"Expected a UFL form, not a {type(item).__name__}. Pass it as written, without "
        "fem.form; an expression needs a measure such as ufl.dx."
    )


def _free_form(source: FormSource) -> FreeForm:
    """Check one UFL form, and prepare it for assembly."""
    given, record, natural, conditions, compiler = source
    check_functions(given.arguments(), record.mesh)
    spaces = [argument.ufl_function_space() for argument in given.arguments()]
    spaces = [getattr(V, "original", V) for V in spaces]
    if len(spaces) > 2 or len({v.number() for v in given.arguments()}) < len(spaces):
        raise ValueError("The form has several test functions. Split it with ufl.extract_blocks.")
    if any(V.component() for V in spaces):
        raise ValueError(
            "The form is on a subspace W.sub(i), which has no dof numbering of its own. Take the "
            "test and trial functions from W.sub(i).collapse()[0]."
        )
    if is_zero(given):
        return FreeForm(None, spaces, natural, conditions)
    if spaces and natural == "pointwise" and differentiates_on_boundary([given], record):
        raise NotImplementedError(
            'With natural="pointwise", a ds term with a derivative of the test function changes '
            "the boundary terms of the other forms too, so the forms cannot be compiled "
            'separately. Use natural="conservative", or a problem class such as LinearProblem.'
        )
    prepared = PreparedForm(given, record, compiler)
    if record.is_symmetric and spaces:
        check_form(prepared, natural, highest_degree(spaces))
    _ = prepared.rest  # FFCx runs now, as in DOLFINx
    return FreeForm(prepared, spaces, natural, conditions)


def are_ours(forms: object) -> bool:
    """Return True if the forms come from :func:`form`, and False if they come from DOLFINx.

    ``forms`` may be lists of any depth. A mixture of both kinds raises ``TypeError``.
    """
    found = [item for item in flattened(forms) if item is not None]
    for item in found:
        if not isinstance(item, Form | fem.Form):
            raise TypeError(
                f"Expected a compiled form, not a {type(item).__name__}. Compile it with "
                "pefem_dolfinx.form(f, boundary=...)."
            )
    if len({isinstance(item, Form) for item in found}) > 1:
        raise TypeError(
            "Some of these forms come from dolfinx.fem.form, and lack the boundary terms that the "
            "others have. Compile all of them with pefem_dolfinx.form(f, boundary=...)."
        )
    return bool(found) and isinstance(found[0], Form)


def unpack_forms(forms: object, rank: int, *packed: Packed) -> tuple[Workspace, list[FreeForm]]:
    """Check the forms of one call, and return their workspace and a flat list. Collective.

    ``forms`` may be lists of any depth. All must have this ``rank``, the same boundary and the same
    ``natural``, and all ``packed`` data must be ``None``.
    """
    found = [item for item in flattened(forms) if isinstance(item, Form)]
    if any(data is not None for data in packed):
        raise ValueError(
            "The boundary terms read Constants and Functions themselves, so packed constants or "
            "coeffs would not reach them. Leave those arguments out."
        )
    if wrong := [item.rank for item in found if item.rank != rank]:
        raise ValueError(f"Expected forms with {rank} arguments, but one has {wrong[0]}.")
    if len({(id(item._workspace), item._free.natural) for item in found}) > 1:
        raise ValueError("The forms of one system need the same boundary and the same natural=.")
    if rank:
        found[0]._workspace.assembler.check_unmoved()
    return found[0]._workspace, [item._free for item in found]


def free_forms(forms: object) -> Any:
    """Replace each compiled form by its :class:`FreeForm`, in a single form or in nested lists."""
    if isinstance(forms, Sequence):
        return [free_forms(part) for part in forms]
    return forms._free if isinstance(forms, Form) else None


def assemble_scalar(
    M: Form | fem.Form, constants: Packed = None, coeffs: Packed = None
) -> np.number:
    """Compute this rank's contribution to a functional over the true domain. Collective.

    As in DOLFINx, the result is not summed over the ranks. :func:`integrate` compiles, assembles
    and sums in one call.

    Args:
        M: A functional from :func:`form`. A form from ``dolfinx.fem.form`` is passed on to DOLFINx,
            which integrates it over the straight mesh.
        constants: Packed constants. They are accepted only with a DOLFINx form.
        coeffs: Packed coefficients. They are accepted only with a DOLFINx form.

    Returns:
        This rank's part of the value. Add the parts with ``comm.allreduce``.

    Raises:
        TypeError: If ``M`` is not a compiled form.
        ValueError: If ``M`` comes from :func:`form` and has a test function, or is given with
            ``constants`` or ``coeffs``.

    Example:
        The circumference of the unit disk is 2π:

        >>> data = pefem.io.read_cad("demos/geometry/disk.geo", MPI.COMM_WORLD, h=0.3)
        >>> M = pefem.form(1.0 * ufl.ds(domain=data.mesh), boundary=data.boundary)
        >>> length = data.mesh.comm.allreduce(pefem.assemble_scalar(M))
        >>> print(f"{length.real:.6f}")
        6.283185
    """
    if not are_ours(M):
        return fem.assemble_scalar(M, constants, coeffs)
    workspace, (free,) = unpack_forms(M, 0, constants, coeffs)
    assert free.prepared is not None
    record = workspace.measures.boundary
    if M._assembler is None:
        M._assembler = SystemAssembler(Measures(record))
        if record.interface is not None:
            warn_of_conditionals(record, [free.prepared.form])
    else:
        M._assembler.measures.keep = True
    M._assembler.check_unmoved()
    use_materials_of(free.functions, [free.prepared.form], M._assembler.measures)
    return local_value(free.prepared, M._assembler.measures).item()
