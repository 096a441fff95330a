"""Figures that need no display and no pyplot."""

import os
from collections.abc import Callable
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from .._support.arrays import Array
from .._support.parallel import collective

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FilePath = str | os.PathLike[str] | None

_PANEL = 3.2  # inches


def drawn(
    comm: MPI.Comm, draw: Callable[["Axes"], None], title: str, path: FilePath, dim: int = 2
) -> "Figure | None":
    """Call ``draw(axes)`` on rank 0, and save the figure if there is a path. Collective."""
    figure = None
    with collective(comm):
        if comm.rank == 0:
            figure = _figure()
            axes = figure.add_subplot(projection="3d" if dim == 3 else None, title=title)
            draw(axes)
            _save(figure, path)
    return figure


def drawn_in_panels(
    comm: MPI.Comm,
    draw: Callable[[int, "Axes"], None],
    count: int,
    title: str,
    path: FilePath,
    dim: int,
) -> "Figure | None":
    """Like :func:`drawn`, but call ``draw(i, axes)`` for each of several panels. Collective."""
    figure = None
    with collective(comm):
        if comm.rank == 0:
            columns = 2 if count == 4 else min(count, 3 if count <= 9 else 4)
            rows = -(-count // columns)
            figure = _figure()
            figure.set_size_inches(_PANEL * columns, _PANEL * rows)
            figure.suptitle(title)
            for i in range(count):
                draw(
                    i,
                    figure.add_subplot(rows, columns, i + 1, projection="3d" if dim == 3 else None),
                )
            _save(figure, path)
    return figure


def _save(figure: "Figure", path: FilePath) -> None:
    if path is not None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, bbox_inches="tight")


def on_rank_0(comm: MPI.Comm, *arrays: Array) -> list[Array]:
    """Gather arrays on rank 0, and concatenate each along its first axis. Collective."""
    parts = comm.gather(arrays) or [arrays]
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def fix_scale(axes: "Axes", low: Array, high: Array, unit: float) -> None:
    """Show the box between two corners, and size the figure so that one point is ``unit`` long."""
    size = (high - low) / unit
    border = np.array([40, 30])  # space for the ticks and a title
    whole = size + 2 * border
    axes.figure.set_layout_engine("none")
    axes.figure.set_size_inches(whole / 72)
    axes.set_position([*border / whole, *size / whole])
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")


def _figure() -> "Figure":
    """Create a figure that Jupyter can show inline without pyplot."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("Plots need Matplotlib. Run `pip install matplotlib`.") from error

    class InlineFigure(Figure):
        def _repr_png_(self) -> bytes:
            self.savefig(image := BytesIO(), format="png", bbox_inches="tight")
            return image.getvalue()

    return InlineFigure(figsize=(6.4, 4.8), dpi=110, layout="compressed")
