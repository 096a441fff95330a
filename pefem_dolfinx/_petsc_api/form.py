"""Compiled forms that know their boundary, and the value of a functional."""

from collections.abc import Iterable
from copy import copy
from functools import partial
from typing import NoReturn, TypeAlias
from weakref import WeakValueDictionary

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import default_scalar_type, fem, mesh

from .._assembly.analysis.blocks import flattened, is_zero, nonzero
from .._assembly.analysis.coverage import EntityMaps
from .._assembly.analysis.integrals import check_functions, differentiates_on_boundary
from .._assembly.functional import local_value
from .._assembly.interior.prepared import Compiler, CompilerOptions, PreparedForm
from .._assembly.terms.measures import Measures
from .._assembly.terms.natural import check_natural
from .._assembly.warnings.cut_terms import warn_of_conditionals
from .._boundary.true_boundary import TrueBoundary, unpack
from .._kernels import bridge, build
from .._support.reporting import NotForDolfinx
from .state.memory import FreeForm
from .state.workspace import Workspace, workspace_of

Packed: TypeAlias = object
"""Constants or coefficients as DOLFINx has packed them. Only its own forms take those."""


# What ``Form.function_spaces`` gives for each space. ``fem.extract_function_spaces`` compares those
# by identity, so there is only one.
_twins: WeakValueDictionary[int, fem.FunctionSpace] = WeakValueDictionary()


def _twin(V: fem.FunctionSpace) -> fem.FunctionSpace:
    """An equal space, which ``fem.bcs_by_block`` can hold against our conditions and DOLFINx's."""
    if (twin := _twins.get(id(V))) is None:
        twin = _twins[id(V)] = copy(V)
        twin.contains = partial(bridge.contains, V)
        twin.original = V
    return twin


class Form:
    """A compiled form that means what it says on the true domain. Make one with :func:`form`."""

    def __init__(self, free: FreeForm, workspace: Workspace, boundary: TrueBoundary) -> None:
        self._free = free
        self._workspace = workspace
        self._boundary = boundary
        self._spaces = [_twin(V) for V in free.spaces]
        self._measures: Measures | None = None  # a functional has its own

    @property
    def function_spaces(self) -> list[fem.FunctionSpace]:
        """The spaces of the test and the trial function."""
        return list(self._spaces)

    @property
    def rank(self) -> int:
        """The number of arguments."""
        return len(self._spaces)

    @property
    def mesh(self) -> mesh.Mesh:
        """The straight-sided mesh."""
        return self._boundary.mesh

    @property
    def dtype(self) -> np.dtype:
        """The type of its scalars."""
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
) -> Made:
    """Compile a form for :func:`assemble_scalar` or ``pefem_dolfinx.petsc``. Collective.

    The other arguments are those of ``dolfinx.fem.form``.

    Args:
        form: A UFL form, or lists of them of any depth, with ``None`` for a zero block.
        boundary: The true boundary.
        natural: As for :class:`LinearProblem`. All forms of one system need the same.

    Returns:
        The compiled forms, in the same lists. Each has ``function_spaces``, ``rank``, ``mesh`` and
        ``dtype``.
    """
    record = unpack(boundary)
    check_natural(natural)
    if np.dtype(dtype) != build.SCALAR:
        raise ValueError(f"dtype must be PETSc's {build.SCALAR}, not {np.dtype(dtype)}.")
    if (form_compiler_options or {}).get("part", "full") != "full":
        raise NotImplementedError('The option "part" is not supported. Use A.getDiagonal().')
    build.prepare(record.mesh.comm, jit_options)
    workspace = workspace_of(boundary, record)
    compiler = Compiler(form_compiler_options, jit_options, entity_maps, jit_comm)
    result = _compiled(form, boundary, workspace, natural, compiler)
    with_arguments = [item._free for item in flattened(result) if item is not None and item.rank]
    for free in with_arguments:
        workspace.add(free)
    if with_arguments:  # now, since a vector may be assembled first
        workspace.find_materials(with_arguments, assembling=False)
    return result


def _compiled(
    item: Given, boundary: TrueBoundary, workspace: Workspace, natural: str, compiler: Compiler
) -> Made:
    if isinstance(item, Form) and item._boundary is boundary:
        return item
    if isinstance(item, ufl.Form | ufl.ZeroBaseForm) and (item.arguments() or nonzero(item)):
        return Form(_free_form(item, workspace, natural, compiler), workspace, boundary)
    if is_zero(item):
        return None
    if isinstance(item, Iterable) and not isinstance(item, str | ufl.core.expr.Expr):
        return [_compiled(part, boundary, workspace, natural, compiler) for part in item]
    raise TypeError(
        f"Expected a UFL form, not a {type(item).__name__}. Pass it as written, without "
        "fem.form; an expression needs a measure such as ufl.dx."
    )


def _free_form(given: ufl.Form, workspace: Workspace, natural: str, compiler: Compiler) -> FreeForm:
    record = workspace.measures.boundary
    check_functions(given.arguments(), record.mesh)
    spaces = [argument.ufl_function_space() for argument in given.arguments()]
    spaces = [getattr(V, "original", V) for V in spaces]
    if len(spaces) > 2 or len({v.number() for v in given.arguments()}) < len(spaces):
        raise ValueError("The form has several test functions. Split it with ufl.extract_blocks.")
    if any(V.component() for V in spaces):
        raise ValueError(
            "The form is on a subspace W.sub(i), which has no numbering of its own. Take the test "
            "and trial functions from W.sub(i).collapse()[0]."
        )
    if is_zero(given):
        return FreeForm(None, spaces, natural)
    if spaces and natural == "pointwise" and differentiates_on_boundary([given], record):
        raise NotImplementedError(
            'With natural="pointwise", a ds term with a derivative of the test function changes '
            'the other forms too, which free functions cannot know. Use natural="conservative".'
        )
    prepared = PreparedForm(given, record, compiler)
    _ = prepared.rest  # FFCx runs now, as in DOLFINx
    return FreeForm(prepared, spaces, natural)


def are_ours(forms: object) -> bool:
    """Whether compiled forms, in lists of any depth, are ours rather than DOLFINx's."""
    found = [item for item in flattened(forms) if item is not None]
    for item in found:
        if not isinstance(item, Form | fem.Form):
            raise TypeError(
                f"Expected a compiled form, not a {type(item).__name__}. Compile it with "
                "pefem_dolfinx.form(f, boundary=...)."
            )
    if len({isinstance(item, Form) for item in found}) > 1:
        raise TypeError(
            "Some of these forms are DOLFINx's, and lack the boundary terms that the others have. "
            "Compile all of them with pefem_dolfinx.form(f, boundary=...)."
        )
    return bool(found) and isinstance(found[0], Form)


def unpack_forms(forms: object, rank: int, *packed: Packed) -> tuple[Workspace, list[FreeForm]]:
    """Check our forms of one call, in lists of any depth. Collective."""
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
    found[0]._workspace.measures.boundary.check_unmoved()
    return found[0]._workspace, [item._free for item in found]


def free_form(item: AnyForm) -> FreeForm | None:
    """What one of our forms holds."""
    return None if item is None else item._free


def assemble_scalar(
    M: Form | fem.Form, constants: Packed = None, coeffs: Packed = None
) -> np.number:
    """This rank's part of a functional over the true domain, as DOLFINx's gives it. Collective.

    Args:
        M: A form from :func:`form` without arguments, or one of DOLFINx's.
        constants: Packed constants, for a form of DOLFINx only.
        coeffs: Packed coefficients, likewise.
    """
    if not are_ours(M):
        return fem.assemble_scalar(M, constants, coeffs)
    workspace, (free,) = unpack_forms(M, 0, constants, coeffs)
    assert free.prepared is not None
    if M._measures is None:
        M._measures = Measures(workspace.measures.boundary)
        if M._measures.boundary.interface is not None:
            warn_of_conditionals(M._measures.boundary, [free.prepared.form])
    else:
        M._measures.keep = True
    return local_value(free.prepared, M._measures).item()
