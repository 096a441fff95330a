"""Errors against cell size."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from .._support.tables import Tabular
from ._figure import FilePath, drawn

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class ConvergenceTable(Tabular):
    """Errors on a sequence of meshes. Print it, or show it in Jupyter.

    Args:
        h: The cell size of each mesh.
        errors: For each column's name, the error on each mesh. NaN leaves a cell empty.
    """

    def __init__(self, h: npt.ArrayLike, errors: Mapping[str, npt.ArrayLike]) -> None:
        self._h = np.asarray(h, dtype=np.float64)
        self._errors = {name: np.abs(column) for name, column in errors.items()}
        for name, column in self._errors.items():
            if column.shape != self._h.shape or column.ndim != 1:
                raise ValueError(
                    f"{name!r} has {column.size} errors for {self._h.size} sizes. Give one each."
                )

    @property
    def rates(self) -> dict[str, float]:
        """The order of each column, fitted to its three finest meshes."""
        rates = {}
        for name, column in self._errors.items():
            finest = [i for i in np.argsort(self._h) if column[i] > 0][:3]
            h = np.log(self._h[finest])
            error = np.log(column[finest])
            rates[name] = float(np.polyfit(h, error, 1)[0]) if len(finest) > 1 else np.nan
        return rates

    def _table(self) -> list[list[str]]:
        lines = [["h", *self._errors]]
        for i, h in enumerate(self._h):
            errors = [column[i] for column in self._errors.values()]
            lines.append([f"{h:.4g}", *("" if np.isnan(e) else f"{e:.2e}" for e in errors)])
        lines.append(["rate", *(f"{rate:.2f}" for rate in self.rates.values())])
        return lines


def convergence(
    table: ConvergenceTable, *, title: str = "", path: FilePath = None
) -> "Figure | None":
    """Plot a table on logarithmic axes, with its rates in the legend.

    Args:
        table: The errors.
        title: A title.
        path: A file to save the picture in.
    """

    def draw(axes: "Axes") -> None:
        for name, rate in table.rates.items():
            axes.loglog(table._h, table._errors[name], "o-", label=f"{name} (rate {rate:.1f})")
        axes.set(xlabel="cell size h", ylabel="error")
        axes.set_xticks(table._h, [f"{h:.2g}" for h in table._h])
        axes.set_xticks([], minor=True)
        axes.grid(alpha=0.3)
        axes.legend()

    return drawn(MPI.COMM_WORLD, draw, title, path)
