"""What ``TrueBoundary.report`` returns."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from .._support.arrays import Array, place
from .._support.parallel import total
from .._support.tables import Tabular
from .diagnosis import Diagnosis, worst
from .facets import Facets


class ReportRow(NamedTuple):
    """The fit of the facets with one tag."""

    tag: int | None
    shape: str
    facets: int
    gap: float
    angle: float
    worst_place: tuple[float, ...]
    error: float | None


@dataclass(frozen=True, repr=False)
class Report(Tabular):
    """How well the mesh follows the true boundary. Print it, or show it in Jupyter.

    Attributes:
        rows: One named tuple for each facet tag, with ``tag`` (``None`` for untagged facets),
            ``shape`` (a description), ``facets`` (their number), ``gap`` (the largest, in heights
            of the cell), ``angle`` (the largest between the true and the mesh normal, in
            degrees), ``worst_place`` (the point with that gap) and ``error`` (for a recovered
            surface its estimated distance from the real one, otherwise ``None``).
        field: The gap of each cell as a DG0 function, zero away from the boundary.
    """

    rows: tuple[ReportRow, ...]
    field: fem.Function

    def _table(self) -> list[list[str]]:
        table = [["tag", "shape", "facets", "gap/height", "angle", "worst place", "est. error"]]
        table += [
            [
                "-" if row.tag is None else str(row.tag),
                row.shape,
                str(row.facets),
                f"{row.gap:.3f}",
                f"{row.angle:.1f}°",
                place(np.array(row.worst_place)) if row.gap > 1e-9 else "-",
                "-" if row.error is None else f"{row.error:.1e}",
            ]
            for row in self.rows
        ]
        estimated = any(row.error is not None for row in self.rows)
        return table if estimated else [line[:-1] for line in table]


def make_report(
    facets: Facets,
    fit: Diagnosis,
    tags: Array,
    labels: Array,
    names: dict[int, str],
    errors: dict[int, float],
) -> Report:
    """Summarise the fit by tag. ``names`` and ``errors`` are by label. Collective."""
    comm, rows = facets.mesh.comm, []
    pairs = np.vstack(comm.allgather(np.unique(np.column_stack([tags, labels]), axis=0)))
    for tag in np.unique(pairs[:, 0]).tolist():
        mine, used = tags == tag, np.unique(pairs[pairs[:, 0] == tag, 1]).tolist()
        found = sorted({names.get(label, "flat") for label in used})
        gap, where = worst(comm, fit.gap[mine], fit.where[:, mine])
        rows.append(
            ReportRow(
                None if tag < 0 else tag,
                ", ".join(found[:3]) + (f" and {len(found) - 3} more" if len(found) > 3 else ""),
                int(total(comm, mine)),
                gap,
                worst(comm, fit.angle[mine], fit.where[:, mine])[0],
                tuple(where.tolist()),
                max((errors[label] for label in used if label in errors), default=None),
            )
        )
    field = fem.Function(fem.functionspace(facets.mesh, ("DG", 0)), name="gap")
    np.maximum.at(field.x.array, field.function_space.dofmap.list[facets.cells, 0], fit.gap)
    field.x.scatter_forward()
    return Report(tuple(rows), field)
