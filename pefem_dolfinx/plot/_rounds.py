"""The plot of a result of ``converge``."""

from typing import TYPE_CHECKING

import numpy as np

from .._convergence.result import Convergence
from ._figure import FilePath, drawn_in_panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_rounds(result: Convergence, title: str, path: FilePath) -> "Figure | None":
    """Plot the values over their last ones, and the error estimates. Collective."""
    rounds = result.rounds
    dofs = [one["dofs"] for one in rounds]

    def draw(panel: int, axes: "Axes") -> None:
        from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter, PercentFormatter

        for name in result.values:
            label = f"{name} (singular)" if result.singular[name] else str(name)
            shown = _deviations([one["values"][name] for one in rounds])
            axes.plot(
                dofs, [one["errors"][name] for one in rounds] if panel else shown, "o-", label=label
            )
        axes.set(xscale="log", xlabel="dofs")
        axes.set_xlim(min(dofs) / 1.8, max(dofs) * 1.8)
        axes.xaxis.set_major_locator(
            LogLocator(subs=(1, 2, 5) if max(dofs) < 20 * min(dofs) else (1,))
        )
        axes.xaxis.set_major_formatter(EngFormatter())
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
        if panel:
            axes.axhline(result.rtol, color="0.3", ls="--", lw=1, label="tolerance")
            axes.set(yscale="log", title="estimate of the relative error")
            axes.legend(fontsize="small")
        else:
            axes.yaxis.set_major_formatter(PercentFormatter(1))
            axes.set(title="difference from the last value")
            axes.figure.set_size_inches(8.4, 3.6)

    return drawn_in_panels(result.data.mesh.comm, draw, 2, title, path, 2)


def _deviations(values: list[object]) -> list[float]:
    """Return each value's relative difference from the last. Of an array, take the largest."""
    rows = np.array(values).reshape(len(values), -1)
    differences = (rows - rows[-1]) / max(np.abs(rows[-1]).max(), 1e-100)
    largest = differences[np.arange(len(rows)), np.abs(differences).argmax(1)]
    return (np.abs(largest) if np.iscomplexobj(largest) else largest).tolist()
