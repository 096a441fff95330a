"""Figures that need no display and no pyplot."""

import os
from collections.abc import Callable
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

from .._support.parallel import collective

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FilePath = str | os.PathLike[str] | None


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
            if path is not None:
                Path(path).parent.mkdir(parents=True, exist_ok=True)
                figure.savefig(path, bbox_inches="tight")
    return figure


def _figure() -> "Figure":
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("Plots need Matplotlib. Run `pip install matplotlib`.") from error

    class InlineFigure(Figure):
        def _repr_png_(self) -> bytes:
            self.savefig(image := BytesIO(), format="png", bbox_inches="tight")
            return image.getvalue()

    return InlineFigure(figsize=(6.4, 4.8), dpi=110, layout="compressed")
