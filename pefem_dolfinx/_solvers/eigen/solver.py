"""The choice of the target, and the ordered list of methods that are tried for it."""

from math import inf

from petsc4py import PETSc

from ..._assembly.matrix import Forms
from ..._kernels.build import SCALAR
from ..._support.parallel import anywhere
from ..._support.reporting import logger
from .. import costs
from ..multigrid import multigrid
from ..options.symmetry import COUNTERPARTS
from ..petsc_utils import diagonal_of
from .davidson import Davidson
from .eps import SharedEps
from .krylov import Krylov
from .lobpcg import Lobpcg, LobpcgWithoutWalls
from .pencil import Pairs, Pencil
from .preconditioned import PreconditionedMethod
from .rayleigh_ritz import HermitianForms, improved
from .search import EigenMethod, search
from .spectrum import Spectrum, mesh_scale
from .wanted import LARGEST, Wanted, wanted_part

# These are in units of Spectrum.spacing. A shift stays below zero, which may be an eigenvalue, but
# near it, because the eigenvalues of a thin part lie far closer together than those of a ball.
_SHIFT_FOR_LU = 1e-3
_SHIFT_FOR_MULTIGRID = 1e-2
# An eigenvalue this little below the target is a rigid mode, and no sign of lower ones.
_NEGATIVE = 1e-6
_NEGATIVE_BY_MULTIGRID = 1.0
# From a near target, Davidson's method would magnify the errors of rigid modes in the other modes.
_FAR_TARGET = 100.0
# From a target further below the spectrum than this, the lowest eigenvalues look like one cluster.
_NEAR = 1e4

# The ratio of the distances from the spectrum of two successive targets.
_STRIDE = 20.0
_MOST_STRIDES = 8  # beyond these, the negative pivots come from a mass that is singular after all
_NEGATIVE_PIVOTS = 12  # their place in the INFOG of MUMPS

# The tolerance of Davidson's method. A Rayleigh-Ritz step squares the error of the eigenvalues.
_BEFORE_RITZ = 1e-4
_WITHOUT_RITZ = 1e-8
_IN_ENERGY = 1e-6  # that of LOBPCG, whose values must stay below an error of the order 2k
# Its iterations for each pair, expected and at most, and the cost of one in multigrid iterations.
_ITERATIONS = 14
_ITERATIONS_IF_THIN = 60
_THIN_MARGIN = 1.25  # bending modes slow it down in walls where a static solve is still fast
_MOST_ITERATIONS = 400
_ITERATION_COST = 2.2
_BLOCK_ITERATION_COST = 1.4  # that of LOBPCG, for each pair
# The steps of LOBPCG around the factors of the matrix without walls, and the cost that each vector
# adds to a step, as a part of a single solve.
_STEPS_WITHOUT_WALLS = 18
_IN_A_BLOCK = 0.25


class EigenSolver:
    """One solve for the eigenpairs of a pencil. All methods are collective.

    Args:
        shared: The problem's solver.
        pencil: The matrices.
        spectrum: The estimate of their eigenvalues.
        stiffness: The stiffness form.
        forms: The forms of the Rayleigh-Ritz step, if one will follow.

    Attributes:
        relies_on_ritz: Whether the pairs were computed only as exactly as that step needs.
    """

    def __init__(
        self,
        shared: SharedEps,
        pencil: Pencil,
        spectrum: Spectrum,
        stiffness: Forms,
        forms: HermitianForms | None,
    ) -> None:
        self._shared = shared
        self._pencil = pencil
        self._spectrum = spectrum
        self._stiffness = stiffness
        self._forms = forms
        self.relies_on_ritz = False

    def solve(self, n: int) -> tuple[Pairs, Wanted]:
        """Return the ``n`` wanted pairs and a few more, and the part of the spectrum they are."""
        shared = self._shared
        shared.settings.adopt()
        try:
            if self._pencil.system.is_symmetric_form:
                shared.follow_symmetry(self._pencil.A, self._pencil.symmetry)
            part = wanted_part(shared.options)
            target = shared.scalar("eps_target")
            self._skip_zero_modes()
            if part in LARGEST:
                return self._largest(part, n)
            if part == "smallest_magnitude":
                return self._find("target_magnitude", 0.0, n)
            if target is None and part in ("target_magnitude", "smallest_real"):
                return self._lowest(n)
            return self._find(part, self._spectrum.lowest if target is None else target, n)
        finally:
            shared.settings.record()

    def _skip_zero_modes(self) -> None:
        zero_modes = self._spectrum.zero_modes
        if zero_modes is not None and self._shared.options.chosen("rg_type") is None:
            region = self._shared.eps.getRG()
            region.setType("ellipse")
            region.setEllipseParameters(0.0, zero_modes.radius, 1.0)
            region.setComplement(True)

    def _lowest(self, n: int) -> tuple[Pairs, Wanted]:
        """Find the lowest pairs, or those of smallest magnitude if the mass is indefinite."""
        spectrum = self._spectrum
        target = self._approach(spectrum.lowest)
        pairs, wanted = self._find("target_magnitude", target, n)
        if spectrum.zero_modes is None and self._pencil.masses(pairs).real.min() < 0:
            return (pairs, wanted) if target == 0 else self._find("target_magnitude", 0.0, n)
        if self._count_below_shift() > (pairs.values.real < self._shifts(wanted)[0].real).sum():
            below = target
            for _ in range(_MOST_STRIDES):
                below = _STRIDE * below - _NEAR * spectrum.spacing
                self._locate(below)
                if not self._count_below_shift():
                    return self._find("target_magnitude", self._approach(below), n)
        noise = _NEGATIVE_BY_MULTIGRID if self._iterates(n) else _NEGATIVE
        limit = target - noise * spectrum.spacing
        lowest = pairs.values.real.min()
        if lowest < limit and self._forms:  # in a thin wall, the matrices have spurious low values
            lowest = (improved(self._pencil, self._forms, pairs) or pairs).values.real.min()
        if lowest >= limit:
            return pairs, wanted
        return self._find("target_magnitude", self._approach(self._descend(lowest)), n)

    def _count_below_shift(self) -> int:
        """Return how many eigenvalues are known to lie below the shift of the present factors.

        If ``M`` is definite, Sylvester's law of inertia makes that the number of negative pivots.
        MUMPS counts them for real scalars. On several ranks it may leave some out.
        """
        pencil = self._pencil
        system = pencil.system
        pc = self._shared.eps.getST().getKSP().getPC()
        has_inertia = (pc.getType(), pc.getFactorSolverType()) == ("cholesky", "mumps")
        is_free = not self._shared.options.any_under("st_shift", "st_type", "eps_type", "rg_")
        if not (has_inertia and is_free and SCALAR.kind != "c" and self._spectrum.has_plain_mass):
            return 0
        has_no_mass = (diagonal_of(pencil.M) <= 0) & ~system.replaced()
        if pencil.scales.count > 1 or anywhere(system.comm, has_no_mass):
            return 0
        return pc.getFactorMatrix().getMumpsInfog(_NEGATIVE_PIVOTS)

    def _descend(self, value: float) -> float:
        """Return a target below the spectrum, given an eigenvalue that may not be the lowest."""
        spectrum = self._spectrum
        pencil = self._pencil
        unresolved = spectrum.lowest - mesh_scale(pencil.system, pencil.A, pencil.M)
        while value > unresolved:
            target = _STRIDE * min(value, 0.0) - spectrum.spacing
            value = self._locate(target)
            if value > max(target / 2, unresolved):  # no eigenvalue is anywhere near the target
                return value - (value - target) / _STRIDE
        raise RuntimeError(
            f"There seems to be no lowest eigenvalue: the search has passed {value:.3g}. Check "
            "the signs of the forms, or set eps_target or eps_smallest_magnitude in petsc_options."
        )

    def _approach(self, target: float) -> float:
        """Raise a target from far below the spectrum, until it is near the lowest eigenvalue."""
        near = _NEAR * self._spectrum.spacing
        distance = -target
        while distance > near and (step := self._locate(target) - target) > near:
            distance = step / _STRIDE
            target += step - distance
        return target

    def _locate(self, target: float) -> float:
        """Return roughly the real part of the nearest eigenvalue, or the target if that fails."""
        wanted = Wanted("target_magnitude", target, _SHIFT_FOR_LU * self._spectrum.spacing)
        values = Krylov(self._shared, self._pencil, wanted, self._shifts(wanted)[0]).locate()
        return values[0].real if len(values) else target

    def _largest(self, part: str, n: int) -> tuple[Pairs, Wanted]:
        """Find the largest finite pairs, after moving the infinite ones below the spectrum."""
        below = self._spectrum.below
        self._pencil.make_finite(below)
        pairs, wanted = self._find(part, 0.0, n)
        if (abs(pairs.values[:n] - below) <= 1e-6 * abs(below)).any():
            raise RuntimeError(
                f"The eigensolver found fewer than {n} eigenvalues for eps_{part} above "
                f"{below:.3g}. Ask for fewer, or set eps_target instead."
            )
        return pairs, wanted

    def _find(self, part: str, target: complex, n: int) -> tuple[Pairs, Wanted]:
        """Try each method in turn, until one gives pairs that are complete and accurate."""
        wanted = Wanted(part, target, _SHIFT_FOR_LU * self._spectrum.spacing)
        methods = self._methods(wanted, n)
        while True:
            method = methods.pop(0)
            self.relies_on_ritz = self._forms is not None and isinstance(method, Davidson)
            try:
                return search(method, self._pencil, wanted, n), wanted
            except RuntimeError as error:
                if not methods:
                    raise
                if self._pencil.system.comm.rank == 0:
                    prefix = self._shared.options.prefix
                    logger.info("%s: trying the next method. %s", prefix, error)
                    if isinstance(method, PreconditionedMethod) and isinstance(methods[0], Krylov):
                        remedy = f"falling back to {'Cholesky' if self._is_symmetric else 'LU'}"
                        logger.warning("%s: %s stalled; %s.", prefix, method.name, remedy)

    def _methods(self, wanted: Wanted, n: int) -> list[EigenMethod]:
        """Return the methods to try, in order."""
        shared = self._shared
        pencil = self._pencil
        methods: list[EigenMethod] = []
        spacing = self._spectrum.spacing
        shift = wanted.target - _SHIFT_FOR_MULTIGRID * spacing
        tolerance = _BEFORE_RITZ if self._forms else _WITHOUT_RITZ
        tolerance = _IN_ENERGY if pencil.symmetry.hermitian else tolerance
        tolerance = float(shared.options.chosen("eps_tol") or tolerance)
        lowest = wanted._replace(target=shift - _FAR_TARGET * spacing)
        common = shared, pencil, lowest, shift, tolerance
        if patience := self._patience_with_multigrid(n):
            methods.append((Lobpcg if pencil.symmetry.hermitian else Davidson)(*common, patience))
        if patience := self._patience_without_walls(n):
            methods.append(LobpcgWithoutWalls(self._stiffness, *common, patience))
        shifts = self._shifts(wanted)
        product = self._inner_product(shifts[0])
        # Lanczos's method breaks down if its product proves to be indefinite, or of low rank.
        methods += [Krylov(shared, pencil, wanted, shifts[0], product)] if product else []
        return methods + [Krylov(shared, pencil, wanted, shift) for shift in shifts]

    def _inner_product(self, shift: complex) -> PETSc.Mat | None:
        """Return the matrix whose product suits a Hermitian solver, or ``None`` if neither does."""
        pencil = self._pencil
        if not pencil.symmetry.hermitian or complex(shift).imag:
            return None
        if self._spectrum.has_plain_mass or self._shared.options.chosen("eps_type") in COUNTERPARTS:
            return pencil.M
        return pencil.A if pencil.scales.count == 1 else None

    @property
    def _is_symmetric(self) -> bool:
        return self._pencil.symmetry.symmetric

    def _shifts(self, wanted: Wanted) -> list[complex]:
        """Return the shifts to factorise at. The second serves if the first is an eigenvalue."""
        spectrum = self._spectrum
        if (chosen := self._shared.scalar("st_shift")) is not None:
            return [chosen]
        if wanted.part in LARGEST:
            return [0.0]
        shift = wanted.target
        if spectrum.zero_modes is not None and abs(shift) < spectrum.zero_modes.above:
            shift = spectrum.zero_modes.above  # near zero, round-off in the kernel would dominate
        elif shift in (0, spectrum.lowest):
            shift -= _SHIFT_FOR_LU * spectrum.spacing
        return [shift, shift - spectrum.spacing]

    def _iterates(self, n: int) -> bool:
        """Return whether a preconditioned iteration comes first."""
        return bool(self._patience_with_multigrid(n) or self._patience_without_walls(n))

    def _suits_iteration(self, n: int) -> bool:
        """Return whether a preconditioned iteration can find the pairs, and is worth trying."""
        system = self._pencil.system
        is_configured = anywhere(system.comm, self._shared.is_configured())
        # With eigenvalues of both signs, Davidson's method may follow one sign and miss the other.
        suits = self._spectrum.is_definite and multigrid.applies(system) and system.size > 50 * n
        return suits and not is_configured and not costs.is_small(system)

    def _cost_by_factors(self, n: int) -> float:
        """Predict the cost of Krylov-Schur in multigrid iterations, or infinity if too large."""
        system = self._pencil.system
        solves = 3 * n + 70
        return costs.direct(system, self._is_symmetric) + solves * costs.substituting(system)

    def _cost_without_walls(self, n: int) -> float:
        """Predict that of LOBPCG around the factors of the matrix without walls."""
        if not self._pencil.symmetry.hermitian:
            return inf
        steps = _STEPS_WITHOUT_WALLS * (1 + _IN_A_BLOCK * (n + 2))
        return costs.without_walls(self._pencil.system, self._is_symmetric, steps)

    def _patience_with_multigrid(self, n: int) -> float:
        """Return the iterations for each pair that would cost as much as factors, or 0 for none."""
        system = self._pencil.system
        single = min(
            costs.direct(system, self._is_symmetric),
            costs.without_walls(system, self._is_symmetric),
        )
        if not self._suits_iteration(n) or costs.lu_is_faster(system, single):
            return 0.0
        cost = min(self._cost_by_factors(n), self._cost_without_walls(n))
        is_hermitian = self._pencil.symmetry.hermitian
        patience = cost / (_BLOCK_ITERATION_COST if is_hermitian else _ITERATION_COST) / (n + 2)
        expected = _ITERATIONS_IF_THIN if costs.is_thin_solid(system, _THIN_MARGIN) else _ITERATIONS
        if patience <= expected:
            return 0.0
        # No pair of a block is finished early, so all is lost if it gives up.
        return min(patience * (2 if is_hermitian else 1), _MOST_ITERATIONS)

    def _patience_without_walls(self, n: int) -> float:
        """Return the same for the factors of the matrix without walls."""
        cost = self._cost_without_walls(n)
        by_factors = self._cost_by_factors(n)
        if cost >= by_factors or not self._suits_iteration(n):
            return 0.0
        return min(2 * _STEPS_WITHOUT_WALLS * by_factors / cost, _MOST_ITERATIONS)
