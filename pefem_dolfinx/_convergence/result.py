"""The public class ``Convergence``, and the rounds that it is made of."""

from typing import Any, NamedTuple

import numpy as np

from .._boundary.mesh_data import MeshData
from .._results.extrema.extremum import Extremum
from .._support.arrays import Array
from .._support.tables import Tabular
from .estimates import Estimate
from .runs import Run

CONVERGED = "converged"
SINGULAR = "singular"
ZERO = "zero within its error"
OPEN = "not converged"


class FinishedRound(NamedTuple):
    """The estimates at one degree on one mesh, and the verdict on each result."""

    degree: int
    cells: int
    dofs: int
    estimates: dict[str, Estimate]
    verdicts: dict[str, str]

    @property
    def open_results(self) -> list[str]:
        """The names of the results that further rounds may still make converge."""
        return [name for name, verdict in self.verdicts.items() if verdict == OPEN]

    @property
    def open_error(self) -> float:
        """The largest error of the results that are still open, or zero."""
        return max([0.0, *(self.estimates[name].error for name in self.open_results)])

    def line(self, number: int) -> str:
        """Describe the round in one line."""
        parts = []
        for name, estimate in self.estimates.items():
            is_singular = self.verdicts[name] == SINGULAR
            error = f"(singular{_at(estimate)})" if is_singular else f"± {_percent(estimate.error)}"
            parts.append(f"{name} = {_digits(estimate.value)} {error}")
        size = f"degree {self.degree}, {self.cells:,} cells, {self.dofs:,} dofs"
        return f"Round {number}: {size}: {'; '.join(parts)}"


class Convergence(Tabular):
    """The result of :func:`converge`, which is the same on all ranks.

    Print it, display it in Jupyter, or plot it with :func:`plot.convergence`. Its dicts have the
    names of the model's results as keys. All attributes but :attr:`rounds` are those of the last
    round, unless the tolerance was missed and an earlier round had less than half its error.
    """

    def __init__(
        self,
        rounds: list[FinishedRound],
        best: tuple[FinishedRound, Run],
        rtol: float,
        error: Exception | None,
    ) -> None:
        self._rounds = rounds
        self._last, last = best
        self._solution = last.solution
        self._outcomes = last.outcomes
        self._data = last.data
        self._rtol = rtol
        self._error = error

    @property
    def values(self) -> dict[str, Any]:
        """The value of each result in the last round: a number, or an array."""
        return _values(self._last)

    @property
    def errors(self) -> dict[str, float]:
        """The estimate of each result's relative error. For an array, that of its worst entry."""
        return _errors(self._last)

    @property
    def converged(self) -> dict[str, bool]:
        """Whether each result meets the tolerance."""
        return {name: verdict == CONVERGED for name, verdict in self._last.verdicts.items()}

    @property
    def singular(self) -> dict[str, bool]:
        """Whether each result grows without bound as the cells shrink."""
        return {name: verdict == SINGULAR for name, verdict in self._last.verdicts.items()}

    @property
    def extrema(self) -> dict[str, Extremum]:
        """The results that are extrema, as the model returned them, with their places."""
        return {name: one for name, one in self._outcomes.items() if isinstance(one, Extremum)}

    @property
    def solution(self) -> Any:
        """The function, or the list of them, that the model returned in the last round."""
        return self._solution

    @property
    def data(self) -> MeshData:
        """The mesh of the last round, on which :attr:`solution` lives."""
        return self._data

    @property
    def degree(self) -> int:
        """The degree of the last round."""
        return self._last.degree

    @property
    def rtol(self) -> float:
        """The tolerance that was asked for."""
        return self._rtol

    @property
    def rounds(self) -> list[dict[str, Any]]:
        """For each round, its ``degree``, ``cells``, ``dofs``, ``values`` and ``errors``."""
        return [
            {"degree": r.degree, "cells": r.cells, "dofs": r.dofs}
            | {"values": _values(r), "errors": _errors(r)}
            for r in self._rounds
        ]

    @property
    def failure(self) -> Exception | None:
        """The exception that ended the rounds early, with its traceback, or ``None``."""
        return self._error

    def _table(self) -> list[list[str]]:
        lines = [["result", "value", "error", "status", "place"]]
        for name, estimate in self._last.estimates.items():
            where = _at(estimate).removeprefix(" at ") or "-"
            error = "-" if self._last.verdicts[name] == SINGULAR else _percent(estimate.error)
            numbers = _digits(estimate.value, 12), error
            lines.append([str(name), *numbers, self._last.verdicts[name], where])
        return lines


def _values(one: FinishedRound) -> dict[str, Any]:
    return {n: e.value.copy() if e.value.ndim else e.value.item() for n, e in one.estimates.items()}


def _errors(one: FinishedRound) -> dict[str, float]:
    return {name: estimate.error for name, estimate in one.estimates.items()}


def _digits(value: Array, most: int = 3) -> str:
    """Format a number, or the first entries of an array."""
    entries = [f"{entry:.6g}" for entry in np.real_if_close(value).ravel()[:most]]
    if value.ndim == 0:
        return entries[0]
    return f"[{', '.join(entries)}{', ...' * (value.size > most)}]"


def _percent(error: float) -> str:
    if not np.isfinite(error):
        return "unknown"
    return f"{100 * error:.2g} %" if error < 0.995 else f"{100 * error:.3g} %"


def _at(estimate: Estimate) -> str:
    return f" at {estimate.place}" if estimate.place else ""


def complaints(last: FinishedRound) -> list[str]:
    """Return a warning for each result that no mesh makes converge."""
    found = []
    for name, estimate in last.estimates.items():
        if last.verdicts[name] == SINGULAR and estimate.point is None:
            found.append(
                f"{name!r} is singular: it has grown steadily on each of many refined meshes. Take "
                "it further from sharp corners, the edges of supports and point loads. If it is a "
                "peak, return the extremum and not its value, to learn the place."
            )
        elif last.verdicts[name] == SINGULAR:
            found.append(
                f"{name!r} is singular{_at(estimate)}: it grows without bound as the cells "
                "shrink, so its value means nothing. The usual causes are a sharp inner corner, "
                "the edge of a clamped face, and a load on a point. Round the corner, or leave the "
                "place out with where=."
            )
        elif last.verdicts[name] == ZERO:
            found.append(
                f"{name!r} cannot be told from zero, so it has no relative error. Return it in one "
                "array with a quantity of the size that matters, or leave it out."
            )
    return found
