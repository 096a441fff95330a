"""The rounds of ``converge``: what to try next, and what has been found so far."""

from math import inf

from mpi4py import MPI

from dolfinx.mesh import Mesh

from .._boundary.mesh_data import MeshData, mesh_data, record_of
from .._boundary.true_boundary import pack
from .._remeshing.refine import refine_cells
from .._solvers.reuse import hints
from .._support.parallel import anywhere
from . import marking
from .estimates import Estimate, after_refining, estimate
from .plans import Marked, Trend, around_the_peaks
from .result import CONVERGED, OPEN, SINGULAR, ZERO, FinishedRound
from .runs import Model, Run, run
from .singular import is_singular, is_suspect, is_zero

_HIGHEST = 5  # beyond this degree, refining gains more than raising it
# A second refinement saves a round. It is left out if the two multiply the cells by more than this,
# by dimension, or by more than the last factor if a peak may be singular, which must show soon.
_GROWTH = {2: 2.0, 3: 3.0}
_GROWTH_FOR_SPOTS = 6.0
_DEARER = 1.3  # a higher degree costs as much as a refinement to this many times its dofs
_BULK = 0.6  # the share of the squared indicators in the marked cells
_SHARES = (0.0, 0.05, 0.2, 0.5, 1.0)  # the least share of cells to mark, by the number of stalls


class Study:
    """A model with its rounds so far. All methods are collective.

    Attributes:
        rounds: The finished rounds.
        last: The run of the last of them.
        best: The round to report, with its run. It is the last, unless an earlier one was clearly
            better, as where round-off has taken over.
    """

    last: Run
    best: tuple[FinishedRound, Run]

    def __init__(
        self, model: Model, rtol: float, degree: int, max_dofs: float, comm: MPI.Comm
    ) -> None:
        self._model = model
        self._rtol = rtol
        self._max_dofs = max_dofs
        self._comm = comm
        self._lowest = degree
        self._runs: list[Run] = []  # on the last mesh, by rising degree
        self._first_pairs: list[dict[str, Estimate]] = []  # on each mesh, of its lowest two degrees
        self._stalls = 0
        self.rounds: list[FinishedRound] = []

    def start(self, data: MeshData) -> None:
        """Run the lowest degree. That gives values without errors, until the next round."""
        self._runs = [self._run(data, self._lowest, None)]
        self._record(self._estimates(self._runs))

    def advance(self) -> bool:
        """Finish another round. Return False if that would exceed ``max_dofs``."""
        msh = self.last.data.mesh
        tdim = msh.topology.dim
        degree = self.last.degree
        by_degree = ((degree + 1) / degree) ** tdim  # the growth of the dofs
        fits = by_degree * self.last.dofs <= self._max_dofs
        may_raise = fits and degree < max(_HIGHEST, self._lowest + 2)
        if len(self._runs) == 1:
            return fits and self._raise_degree()

        trends = self._trends()
        marked = around_the_peaks(msh, trends, self._rtol)
        has_marks = anywhere(self._comm, marked.once)
        # A peak that may be singular is refined first, since it would waste the higher degree.
        prefers_degree = may_raise and not marked.spots
        is_from_afar = any(trend.is_widespread for trend in trends if trend.now.peak is not None)
        if prefers_degree and (is_from_afar or not has_marks):
            return self._raise_degree()
        # Only when the degree can rise no further are cells spent far from the peaks.
        is_widespread = not may_raise and any(trend.is_widespread for trend in trends)
        has_stalled = is_widespread and any(trend.has_stalled for trend in trends)
        self._stalls = self._stalls + 1 if has_stalled else max(self._stalls - 1, 0)
        if is_widespread or not has_marks:
            share = _SHARES[min(self._stalls, len(_SHARES) - 1)]
            roughest = marking.roughest(msh, self.last.functions, _BULK, share)
            marked = marked._replace(once=marked.once | roughest)
        if (data := self._refined(marked, _DEARER * by_degree if prefers_degree else inf)) is None:
            return may_raise and self._raise_degree()
        self._run_all_degrees(data)
        return True

    def _run(self, data: MeshData, degree: int, earlier: Run | None) -> Run:
        with hints.given(self._rtol, earlier.functions if earlier else ()):
            return run(self._model, data, degree, earlier, self._comm)

    def _trends(self) -> list[Trend]:
        now = self.rounds[-1]
        has_refined = len(self.rounds) > 1 and self.rounds[-2].degree == now.degree
        before = self.rounds[-2].estimates if has_refined else {}
        return [Trend(now.estimates[name], before.get(name)) for name in now.open_results]

    def _raise_degree(self) -> bool:
        higher = self._run(self.last.data, self.last.degree + 1, self.last)
        runs = [*self._runs[-2:], higher]
        estimates = self._estimates(runs)
        if len(self._runs) == 1:
            self.rounds.clear()
            self._first_pairs.append(estimates)
        self._runs = runs
        self._record(estimates)
        return True

    def _refined(self, marked: Marked, worth: float) -> MeshData | None:
        """Refine the marked cells.

        The result is ``None`` if that exceeds ``max_dofs``, or if the first refinement multiplies
        the cells by more than ``worth``.
        """
        coarse = record_of(self.last.data)
        most = self._max_dofs / self.last.dofs * self.rounds[-1].cells
        fine = refine_cells(coarse, marked.once)
        if _cells(fine.mesh) > min(most, worth * _cells(coarse.mesh)):
            return None
        if anywhere(self._comm, again := marked.again(coarse.mesh, fine.mesh)):
            finer = refine_cells(fine, again)
            growth = _GROWTH_FOR_SPOTS if marked.spots else _GROWTH[fine.mesh.topology.dim]
            if _cells(finer.mesh) <= min(most, growth * _cells(coarse.mesh)):
                fine = finer
        return mesh_data(pack(fine))

    def _run_all_degrees(self, data: MeshData) -> None:
        runs = [self.last]
        for degree in range(self._lowest, self.last.degree + 1):
            runs.append(self._run(data, degree, runs[-1]))
        first = self._estimates(runs[1:3])
        estimates = first if len(runs) == 3 else self._estimates(runs[1:])
        growth = runs[-1].dofs / self.last.dofs
        before = self.rounds[-1].estimates
        estimates = {n: after_refining(e, before[n], growth) for n, e in estimates.items()}
        self._first_pairs.append(first)
        self._runs = runs[1:]
        self._record(estimates)

    def _estimates(self, runs: list[Run]) -> dict[str, Estimate]:
        outcomes = {name: [one.outcomes[name] for one in runs] for name in runs[0].outcomes}
        return {n: estimate(found, runs[-1].degree, self._rtol) for n, found in outcomes.items()}

    def _record(self, estimates: dict[str, Estimate]) -> None:
        self.last = self._runs[-1]
        cells = _cells(self.last.data.mesh)
        verdicts = {name: self._verdict(name, found) for name, found in estimates.items()}
        self.rounds.append(
            FinishedRound(self.last.degree, cells, self.last.dofs, estimates, verdicts)
        )
        if len(self.rounds) == 1 or self.rounds[-1].open_error <= 2 * self.best[0].open_error:
            self.best = self.rounds[-1], self.last

    def _verdict(self, name: str, found: Estimate) -> str:
        if found.error <= self._rtol and not (found.peak and is_suspect(found.peak)):
            return CONVERGED
        if not self._first_pairs:
            return OPEN
        history = [pairs[name] for pairs in self._first_pairs]
        if is_zero(history):
            return ZERO
        was_singular = bool(self.rounds) and self.rounds[-1].verdicts[name] == SINGULAR
        return SINGULAR if was_singular or is_singular(history) else OPEN


def _cells(msh: Mesh) -> int:
    return msh.topology.index_map(msh.topology.dim).size_global
