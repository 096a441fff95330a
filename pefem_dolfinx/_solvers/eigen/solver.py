"""The choice of the target, and the ordered list of methods that are tried for it."""

from ..._support.parallel import anywhere
from ..._support.reporting import logger
from .. import costs
from ..multigrid import multigrid
from .davidson import Davidson
from .eps import SharedEps
from .krylov import Krylov
from .pencil import Pairs, Pencil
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

# The tolerance of Davidson's method. A Rayleigh-Ritz step squares the error of the eigenvalues.
_BEFORE_RITZ = 1e-4
_WITHOUT_RITZ = 1e-8
# Its iterations for each pair, expected and at most, and the cost of one in multigrid iterations.
_ITERATIONS = 14
_ITERATIONS_IF_THIN = 60
_THIN_MARGIN = 1.25  # bending modes slow it down in walls where a static solve is still fast
_MOST_ITERATIONS = 400
_ITERATION_COST = 2.2


class EigenSolver:
    """One solve for the eigenpairs of a pencil. All methods are collective.

    Args:
        shared: The problem's solver.
        pencil: The matrices.
        spectrum: The estimate of their eigenvalues.
        forms: The forms of the Rayleigh-Ritz step, if one will follow.

    Attributes:
        relies_on_ritz: Whether the pairs were computed only as exactly as that step needs.
    """

    def __init__(
        self, shared: SharedEps, pencil: Pencil, spectrum: Spectrum, forms: HermitianForms | None
    ) -> None:
        self._shared = shared
        self._pencil = pencil
        self._spectrum = spectrum
        self._forms = forms
        self.relies_on_ritz = False

    def solve(self, n: int) -> tuple[Pairs, Wanted]:
        """Return the ``n`` wanted pairs and a few more, and the part of the spectrum they are."""
        shared = self._shared
        shared.settings.adopt()
        try:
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
        noise = _NEGATIVE_BY_MULTIGRID if self._patience_with_multigrid(n) else _NEGATIVE
        limit = target - noise * spectrum.spacing
        lowest = pairs.values.real.min()
        if lowest < limit and self._forms:  # in a thin wall, the matrices have spurious low values
            lowest = (improved(self._pencil, self._forms, pairs) or pairs).values.real.min()
        if lowest >= limit:
            return pairs, wanted
        return self._find("target_magnitude", self._approach(self._descend(lowest)), n)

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
                    if isinstance(method, Davidson):
                        logger.warning("%s: multigrid stalled; falling back to LU.", prefix)

    def _methods(self, wanted: Wanted, n: int) -> list[EigenMethod]:
        """Return the methods to try, in order."""
        shared = self._shared
        pencil = self._pencil
        methods: list[EigenMethod] = []
        if patience := self._patience_with_multigrid(n):
            spacing = self._spectrum.spacing
            shift = wanted.target - _SHIFT_FOR_MULTIGRID * spacing
            tolerance = _BEFORE_RITZ if self._forms else _WITHOUT_RITZ
            tolerance = float(shared.options.chosen("eps_tol") or tolerance)
            lowest = wanted._replace(target=shift - _FAR_TARGET * spacing)
            methods.append(Davidson(shared, pencil, lowest, shift, tolerance, patience))
        return methods + [Krylov(shared, pencil, wanted, shift) for shift in self._shifts(wanted)]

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

    def _patience_with_multigrid(self, n: int) -> float:
        """Return the iterations for each pair that would cost as much as LU, or 0 to prefer LU."""
        system = self._pencil.system
        is_configured = anywhere(system.comm, self._shared.is_configured())
        # With eigenvalues of both signs, Davidson's method may follow one sign and miss the other.
        suits = self._spectrum.is_definite and multigrid.applies(system) and system.size > 50 * n
        if is_configured or not suits or costs.lu_is_faster(system):
            return 0.0
        if not costs.lu_fits(system):
            return _MOST_ITERATIONS
        solves = 3 * n + 70
        by_lu = costs.factorising(system) + solves * costs.substituting(system)
        patience = by_lu / _ITERATION_COST / (n + 2)
        expected = _ITERATIONS_IF_THIN if costs.is_thin_solid(system, _THIN_MARGIN) else _ITERATIONS
        return min(patience, _MOST_ITERATIONS) if patience > expected else 0.0
