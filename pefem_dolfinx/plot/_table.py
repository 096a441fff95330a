"""Tables and plots of errors against cell size."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from .._convergence.result import Convergence
from .._support.parallel import collective
from .._support.tables import Tabular
from ._figure import FilePath, drawn
from ._rounds import plot_rounds

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class ConvergenceTable(Tabular):
    """A table of errors on a sequence of meshes, with their convergence rates. Not collective.

    Print it, display it in Jupyter, or plot it with :func:`convergence`.

    Args:
        h: The cell size of each mesh.
        errors: A dict from the name of a column to its errors, one for each mesh. Their absolute
            values are used, and NaN leaves an entry empty.

    Raises:
        TypeError: If ``errors`` is not a dict.
        ValueError: If a column does not have one error for each cell size.

    Example:
        >>> h = np.array([0.4, 0.2, 0.1])
        >>> table = pefem.plot.ConvergenceTable(h, {"L2": h**3, "H1": 5 * h**2})
        >>> print(table)
        h     L2        H1
        0.4   6.40e-02  8.00e-01
        0.2   8.00e-03  2.00e-01
        0.1   1.00e-03  5.00e-02
        rate  3.00      2.00
        >>> print(f"{table.rates['L2']:.2f}")
        3.00
    """

    def __init__(self, h: npt.ArrayLike, errors: Mapping[str, npt.ArrayLike]) -> None:
        if not hasattr(errors, "items"):
            raise TypeError(
                f"errors must be a dict of named columns, not a {type(errors).__name__}. Write, "
                'for instance, {"L2": errors}.'
            )
        self._h = np.asarray(h, dtype=np.float64)
        self._errors = {name: np.abs(column) for name, column in errors.items()}
        for name, column in self._errors.items():
            if column.shape != self._h.shape or column.ndim != 1:
                raise ValueError(
                    f"{name!r} has {column.size} errors for {self._h.size} sizes. Give a flat "
                    "list with one error for each cell size in h."
                )

    @property
    def rates(self) -> dict[str, float]:
        """The convergence rate of each column, by name.

        It is the least-squares slope of log(error) against log(h) on the three finest meshes that
        have a positive error. It is NaN if there are fewer than two such meshes.
        """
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
    table: ConvergenceTable | Convergence, *, title: str = "", path: FilePath = None
) -> "Figure | None":
    """Plot a table's errors on logarithmic axes, with their rates in the legend.

    For a result of :func:`~pefem_dolfinx.converge`, plot the value and the error estimate of each
    result against the dofs of the rounds. Collective on that result's ranks, and for a table on
    ``MPI.COMM_WORLD``.

    Args:
        table: The errors to plot, or what ``converge`` has returned.
        title: The title of the plot.
        path: A file to save the figure to. Missing folders are created.

    Returns:
        The Matplotlib figure on rank 0, and ``None`` on the other ranks.

    Raises:
        TypeError: If ``table`` is neither of these.
        ImportError: If Matplotlib is not installed.
    """
    if isinstance(table, Convergence):
        return plot_rounds(table, title, path)
    with collective(MPI.COMM_WORLD):
        if not isinstance(table, ConvergenceTable):
            raise TypeError(
                f"table must be a ConvergenceTable, not a {type(table).__name__}. Create one from "
                'the cell sizes and the errors: plot.ConvergenceTable(h, {"L2": errors}).'
            )

    def draw(axes: "Axes") -> None:
        for name, rate in table.rates.items():
            axes.loglog(table._h, table._errors[name], "o-", label=f"{name} (rate {rate:.1f})")
        axes.set(xlabel="cell size h", ylabel="error")
        axes.set_xticks(table._h, [f"{h:.2g}" for h in table._h])
        axes.set_xticks([], minor=True)
        axes.grid(alpha=0.3)
        axes.legend()

    return drawn(MPI.COMM_WORLD, draw, title, path)
