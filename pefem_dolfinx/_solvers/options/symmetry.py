"""The solvers that need a symmetric matrix, and the error for choosing one on a PETSc object.

Such solvers in a problem's options are replaced before these checks: see :mod:`.substitution`.
"""

from typing import NoReturn

from petsc4py import PETSc

from ..defaults import FACTORISATIONS
from ..structure import Symmetry
from .options import Options

_FACTORS = {"cholesky": "lu", "icc": "ilu"}
_METHODS = (
    *("cg", "groppcg", "pipecg", "pipecg2", "pipecgrr", "pipelcg", "pipeprcg"),
    *("cr", "pipecr", "minres", "symmlq", "nash", "stcg", "gltr", "qcg"),
)
_EIGENSOLVERS = ("lanczos", "lobpcg", "rqcg", "blopex", "primme", "elpa", "scalapack", "feast")

_IF_NOT_HERMITIAN = (
    dict.fromkeys(_METHODS, "gmres")
    | dict.fromkeys(("fcg", "pipefcg"), "fgmres")
    | dict.fromkeys(_EIGENSOLVERS, "krylovschur")
)
COUNTERPARTS = _FACTORS | _IF_NOT_HERMITIAN
"""For each solver that needs symmetry, a replacement that does not."""

_FLEXIBLE = {"fgmres", "pipefgmres", "gcr", "pipegcr", "fbcgs", "fbcgsr", "richardson"}

# The prefix of a preconditioner's inner solvers, where it differs from the preconditioner's type.
_INNER_PREFIX = {
    **dict.fromkeys(("bjacobi", "asm", "gasm", "composite", "patch"), "sub"),
    **dict.fromkeys(("gamg", "hmg", "ml"), "mg"),
    "bddc": "pc_bddc",
    "hpddm": "pc_hpddm",
}


def unsuitable(symmetry: Symmetry, options: Options) -> dict[str, str]:
    """Return those of the ``COUNTERPARTS`` whose solver needs a symmetry that is missing."""
    found = ({} if symmetry.symmetric else _FACTORS) | (
        {} if symmetry.hermitian else _IF_NOT_HERMITIAN
    )
    if symmetry.symmetric and options.chosen("ksp_cg_type") == "symmetric":
        found.pop("cg", None)  # the variant for complex symmetric matrices
    return found


def missing(symmetry: Symmetry) -> str:
    """Return the name of the property that a matrix lacks."""
    return "Hermitian" if symmetry.symmetric else "symmetric"


def inner_solvers(ksp: PETSc.KSP, options: Options) -> dict[str, str]:
    """Return the types that the user's options give to solvers inside the preconditioner.

    Returns:
        The type for each option, at any depth, such as ``{"fieldsplit_0_sub_pc_type": "ilu"}``.
    """
    kind = ksp.getPC().getType()
    if (
        kind in FACTORISATIONS
    ):  # the usual case: they have no inner solvers, and reading the database is slow
        return {}
    inner = f"{_INNER_PREFIX.get(kind, kind)}_"
    return {
        inner + key: value
        for key, value in options.starting_with(ksp.getOptionsPrefix() + inner).items()
        if f"_{key}".endswith(("_ksp_type", "_pc_type")) and "esteig" not in key
    }


def refuse_symmetric(ksp: PETSc.KSP, options: Options, symmetry: Symmetry) -> None:
    """Raise ``ValueError`` for a solver that assumes symmetry and would give a wrong solution.

    An inner solver is accepted if the outer iteration corrects its error. Any iteration corrects
    Cholesky or ICC. An inner Krylov method is not a linear map, so it needs a flexible outer one.
    """
    refused = unsuitable(symmetry, options)
    method = ksp.getType()
    for key, name in {"ksp_type": method, "pc_type": ksp.getPC().getType()}.items():
        if name in refused:
            refuse(key, name, symmetry)
    iterates = method not in ("preonly", "none") and ksp.getNormType() != PETSc.KSP.NormType.NONE
    prefix = ksp.getOptionsPrefix().removeprefix(options.prefix)  # such as "st_"
    for key, name in inner_solvers(ksp, options).items():
        corrected = iterates and (name in _FACTORS or method in _FLEXIBLE)
        if name in refused and not corrected:
            refuse(prefix + key, name, symmetry)


def refuse(key: str, name: str, symmetry: Symmetry) -> NoReturn:
    """Raise ``ValueError`` because the solver ``name`` for the option ``key`` needs symmetry."""
    raise ValueError(advice(key, name, symmetry))


def advice(key: str, name: str, symmetry: Symmetry) -> str:
    """Return the message that explains why a symmetric solver is wrong, and what to use instead."""
    kind = missing(symmetry)
    return (
        f'The solver "{name}" ({key}) needs a {kind} matrix, and the PE-FEM matrix is not '
        f'{kind}. Use "{COUNTERPARTS[name]}" there, or leave the option out.'
    )
