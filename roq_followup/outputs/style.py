"""What the report's figures share."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure, SubplotParams
from matplotlib.ticker import FormatStrFormatter, NullFormatter

# Okabe and Ito's colours, which survive colour blindness.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#8a8a8a"
COLOURS = (BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", GREY)
WIDTH = 7.0  # inches: the labels can still be read at a phone's width.


def new_figure(height: float, right: float = 0.25, wspace: float = 0.3, hspace: float = 0.1) -> Figure:
    """With margins, in inches, for the axes' labels and a legend on top. A layout engine would double the drawing."""
    left, bottom, top = 0.95, 0.55, 0.4
    edges = (left / WIDTH, bottom / height, 1 - right / WIDTH, 1 - top / height)
    return Figure((WIDTH, height), subplotpars=SubplotParams(*edges, wspace, hspace))


def label_frequencies(axis: Axis) -> None:
    axis.set_major_formatter(FormatStrFormatter("%g"))
    axis.set_minor_formatter(NullFormatter())


def label_sky(axes: Axes, step: int) -> None:
    """Mollweide axes, with right ascension rising to the left and labelled every `step` hours."""
    hours, degrees = np.arange(step, 24, step), np.arange(-60, 61, 30)
    axes.set_xticks(np.pi - hours * np.pi / 12, [f"{hour}h" for hour in hours], fontsize=9)
    axes.set_yticks(np.radians(degrees), [f"{degree}°" for degree in degrees], fontsize=9)
    axes.set(xlabel="right ascension", ylabel="declination")
    axes.grid(alpha=0.4)
