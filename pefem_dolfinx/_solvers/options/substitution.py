"""The replacement of solvers that need a symmetric matrix, in a problem's options.

A solver is identified here by the prefix that follows the problem's own: ``""`` for the outer
solver, and for example ``"fieldsplit_0_"`` or ``"mg_coarse_sub_"`` for inner ones.
"""

from petsc4py import PETSc

from ..._support.reporting import logger
from ..defaults import FACTORISATIONS
from ..structure import NONE, Symmetry
from .options import Options
from .symmetry import missing, unsuitable

# The beginnings of the prefixes of inner solvers. An option with any other prefix may belong to
# another problem, whose prefix starts with this problem's.
_INNER = (
    *("fieldsplit_", "mg_", "sub_", "ksp_", "pc_", "redundant_", "redistribute_", "telescope_"),
    *("deflation_", "hmg_", "mpi_", "npc_", "fas_", "st_", "eps_"),
)
_LINEAR_MAPS = ("preonly", "none", "richardson", "chebyshev")
_CHOLESKY_ONLY = ("cholmod", "bas")
PRECONDITIONED_EIGENSOLVERS = ("lobpcg", "rqcg", "blopex", "primme")
_DECLARATIONS = ("hermitian", "gen_hermitian", "gen_indefinite", "pos_gen_non_hermitian")

# CG never restarts, and GMRES converges as fast only until it restarts, so it restarts late.
_OUTER_RESTART = 1000
_INNER_RESTART = 200
_SHORTEST_RESTART = 30
_BASIS_ENTRIES = 2**27  # the limit for the Krylov basis on one rank: 1 GB of real numbers


def substitute_symmetric(
    options: Options, A: PETSc.Mat, symmetry: Symmetry | None = None, outer: str = ""
) -> list[str]:
    """Change ``options`` so that no solver relies on a missing symmetry, and log any changes.

    Args:
        options: A problem's options. Those from settings on the solver are left as they are.
        A: The problem's matrix. Only its size and its communicator are used.
        symmetry: That of the present matrix, or ``None`` for a form whose matrices never have any.
        outer: The prefix of the outer linear solver.

    Returns:
        A description of each change, which begins with the option's name.
    """
    known = symmetry or NONE
    substitution = _Substitution(options, A, outer, unsuitable(known, options))
    if not known.hermitian:
        substitution.replace_eigensolver()
    substitution.replace_methods()
    substitution.replace_factors()
    if substitution.changes and A.comm.rank == 0:
        logger.warning(
            "%s: %s not %s, so the options change: %s.",
            options.prefix,
            "PE-FEM matrices are" if symmetry is None else "this matrix is",
            missing(known),
            ", ".join(substitution.changes),
        )
    return substitution.changes


class _Substitution:
    """The steps of :func:`substitute_symmetric`.

    Attributes:
        changes: A description of each change, for the log.
    """

    def __init__(
        self, options: Options, A: PETSc.Mat, outer: str, counterparts: dict[str, str]
    ) -> None:
        self._counterparts = counterparts
        self._options = options
        self._outer = outer
        self._ranks = A.comm.size
        self._rows_per_rank = max(A.getSize()[0] // self._ranks, 1)
        chosen = options.starting_with(options.prefix)
        self._chosen = {
            key: value.lower() for key, value in chosen.items() if key not in options.from_object
        }
        self.changes: list[str] = []

    def replace_eigensolver(self) -> None:
        """Replace a Hermitian eigensolver by Krylov-Schur, and drop declarations of symmetry."""
        name = self._chosen.get("eps_type", "")
        if name in self._counterparts:
            self._replace("eps_type", self._counterparts[name])
            self._drop(*self._keys(f"eps_{name}_"))
        if name in PRECONDITIONED_EIGENSOLVERS:
            # Their st_ options describe a preconditioner, too inexact for shift-and-invert.
            self._drop(*self._keys("st_"))
        self._drop(*[f"eps_{kind}" for kind in _DECLARATIONS if self._options.flag(f"eps_{kind}")])

    def replace_methods(self) -> None:
        """Replace CG and its relatives by GMRES, and make any GMRES around them flexible."""
        methods = self._types("ksp_type")
        replaced = [prefix for prefix, name in methods.items() if name in self._counterparts]
        for prefix in replaced:
            name = methods[prefix]
            self._use_gmres(prefix, "fgmres" if self._varies(prefix) else self._counterparts[name])
            self._drop(*self._keys(f"{prefix}ksp_cg_", f"{prefix}ksp_{name}_"))

        outer = self._outer
        if outer not in methods and self._has_inexact_preconditioner():
            methods[outer] = "gmres"  # the default of PETSc, and of the p-multigrid
            if outer == "st_" and self._has_symmetric_factors():  # SLEPc's default is preonly
                self._use_gmres(outer, "gmres")
        for prefix, name in methods.items():
            if name == "gmres" and any(inner.startswith(prefix) for inner in replaced):
                self._use_gmres(prefix, "fgmres")

    def replace_factors(self) -> None:
        """Replace Cholesky by LU, and ICC by ILU."""
        for prefix, name in self._types("pc_type").items():
            if name not in self._counterparts:
                continue
            package = f"{prefix}pc_factor_mat_solver_type"
            if self._chosen.get(package) in _CHOLESKY_ONLY:
                self._drop(package, *self._keys(f"{prefix}mat_cholmod_"))
            if name == "icc":
                self._use_ilu(prefix)
            else:
                self._replace(f"{prefix}pc_type", self._counterparts[name])
        for prefix, listed in self._types("pc_composite_pcs").items():
            names = [name.strip() for name in listed.split(",")]
            if not self._counterparts.keys().isdisjoint(names):
                replaced = ",".join(self._counterparts.get(name, name) for name in names)
                self._replace(f"{prefix}pc_composite_pcs", replaced)

    def _use_gmres(self, prefix: str, variant: str) -> None:
        """Make a solver ``gmres`` or ``fgmres``, and drop the options that this variant lacks."""
        self._replace(f"{prefix}ksp_type", variant)
        # GMRES measures the preconditioned residual if it preconditions from the left, and the
        # true residual if from the right. The flexible variant preconditions only from the right.
        norm = f"{prefix}ksp_norm_type"
        side = f"{prefix}ksp_pc_side"
        unavailable = ("natural", "preconditioned") if variant == "fgmres" else ("natural",)
        if self._chosen.get(norm) in unavailable:
            self._drop(norm)
        from_the_right = variant == "fgmres" or self._chosen.get(norm) == "unpreconditioned"
        if from_the_right and self._chosen.get(side) != "right":
            self._drop(side)
        longest = _OUTER_RESTART if prefix == self._outer else _INNER_RESTART
        affordable = max(_BASIS_ENTRIES // self._rows_per_rank, _SHORTEST_RESTART)
        self._options.defaults |= {
            f"{prefix}ksp_gmres_restart": min(longest, affordable),
            # Plain Gram-Schmidt does not keep so long a basis orthogonal.
            f"{prefix}ksp_gmres_cgs_refinement_type": "refine_ifneeded",
        }

    def _use_ilu(self, prefix: str) -> None:
        """Make a preconditioner ILU, inside block Jacobi if there are several ranks."""
        if self._ranks == 1 or prefix.endswith("sub_"):
            self._replace(f"{prefix}pc_type", "ilu")
        else:  # PETSc's ILU is sequential, so each rank factorises its own block
            self._replace(f"{prefix}pc_type", "bjacobi")
            self._replace(f"{prefix}sub_pc_type", "ilu")
            for key in self._keys(f"{prefix}pc_factor_"):
                self._options.rename(key, f"{prefix}sub_{key.removeprefix(prefix)}")
            prefix += "sub_"
        # ICC shifts a bad pivot by default, whereas ILU would fail on it.
        self._options.defaults[f"{prefix}pc_factor_shift_type"] = "nonzero"

    def _varies(self, prefix: str) -> bool:
        """Return whether a solver's preconditioner contains a Krylov method, so is not linear."""
        for inner, name in self._types("ksp_type").items():
            if inner != prefix and inner.startswith(prefix) and name not in _LINEAR_MAPS:
                return True
        by_default = {"pc_type": "ksp", "pc_fieldsplit_type": "schur"}  # these contain a GMRES
        return any(
            inner.startswith(prefix) and name == kind
            for option, kind in by_default.items()
            for inner, name in self._types(option).items()
        )

    def _has_inexact_preconditioner(self) -> bool:
        default = "lu" if self._outer == "st_" else "mg"
        return self._chosen.get(f"{self._outer}pc_type", default) not in FACTORISATIONS

    def _has_symmetric_factors(self) -> bool:
        return any(name in self._counterparts for name in self._types("pc_type").values())

    def _types(self, option: str) -> dict[str, str]:
        """Return the values of an option such as ``pc_type``, keyed by each solver's prefix."""
        found = {}
        for key, value in self._chosen.items():
            prefix = key.removesuffix(option)
            ours = prefix == "" or (prefix.startswith(_INNER) and prefix.endswith("_"))
            # An estimate of eigenvalues only tunes a smoother, and cannot change the answer.
            if key.endswith(option) and ours and "esteig" not in prefix:
                found[prefix] = value
        return found

    def _keys(self, *beginnings: str) -> list[str]:
        return [key for key in self._chosen if key.startswith(beginnings)]

    def _replace(self, key: str, value: str) -> None:
        self.changes.append(f"{key} {self._chosen.get(key, 'unset')} -> {value}")
        self._chosen[key] = value
        self._options.replace(key, value)

    def _drop(self, *keys: str) -> None:
        for key in keys:
            if self._chosen.pop(key, None) is not None:
                self.changes.append(f"{key} left out")
                self._options.drop(key)
