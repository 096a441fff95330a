"""Read the pixels of a figure."""

from io import BytesIO

import numpy as np


def rendered(figure):
    """The RGBA values of the pixels, ``(4, rows, columns)``, with the lowest row first."""
    from matplotlib.image import imread

    figure.savefig(file := BytesIO(), transparent=True)
    return imread(BytesIO(file.getvalue()))[::-1].transpose(2, 0, 1)


def bare(figure):
    """The same, of what the first axes hold."""
    figure.axes[0].set_axis_off()
    figure.axes[0].set_title("")
    for colour_bar in figure.axes[1:]:
        colour_bar.set_visible(False)
    return rendered(figure)


def on_screen(axes, x):
    """Where Matplotlib puts points ``(3, n)``, in pixels: ``(n, 2)``."""
    from mpl_toolkits.mplot3d.proj3d import proj_transform

    return axes.transData.transform(np.transpose(proj_transform(*x, axes.get_proj())[:2]))
