"""A corner plot on one Axes. With an Axes for each panel, as the corner package has, it takes longer than the fit."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from scipy import ndimage

from .style import BLUE, ORANGE

BINS = 20
SMOOTHING = 0.8  # bins
LEVELS = (0.9, 0.5)
PANEL = 0.93  # Of the distance from one panel to the next.
TICK = 0.04  # Likewise.


def corner_plot(columns: Mapping[str, NDArray], truth: Mapping[str, float] | None) -> Figure:
    """The panel of columns i and j has its lower left corner at (i, -j)."""
    size = len(columns)
    figure = Figure((max(size + 1, 7),) * 2)
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-0.85, size), ylim=(-size + 0.15, 1))
    axes.set_axis_off()
    ranges = [np.histogram_bin_edges(column, 1) for column in columns.values()]

    def placed(values: NDArray | float, n: int) -> NDArray:
        return PANEL * (values - ranges[n][0]) / np.ptp(ranges[n])

    places = [placed(column, n) for n, column in enumerate(columns.values())]
    edges = np.linspace(0, PANEL, BINS + 1)
    lines = []
    for j in range(size):
        heights = np.histogram(places[j], edges)[0]
        axes.stairs(0.9 * PANEL * heights / heights.max() - j, edges + j, baseline=-j, color=BLUE)
        for i in range(j + 1):
            lines.append(np.array([[0, 0], [0, PANEL], [PANEL, PANEL], [PANEL, 0], [0, 0]]) + np.array([i, -j]))
            if i < j:
                _draw_contours(axes, np.histogram2d(places[j], places[i], edges)[0], i, -j)
    for n, label in enumerate(columns):
        ticks = MaxNLocator(3).tick_values(*ranges[n])
        for tick in ticks[(ticks >= ranges[n][0]) & (ticks <= ranges[n][1])]:
            text = f"{tick:.6g}".replace("-", "−")
            x, y = n + placed(tick, n), placed(tick, n) - n
            lines.append(np.array([[x, 1 - size], [x, 1 - size - TICK]]))
            axes.text(x, 1 - size - 2 * TICK, text, rotation=45, ha="center", va="top", fontsize=9)
            if n:
                lines.append(np.array([[0, y], [-TICK, y]]))
                axes.text(-2 * TICK, y, text, ha="right", va="center", fontsize=9)
        axes.text(n + PANEL / 2, 0.3 - size, label, ha="center", va="center")
        if n:
            axes.text(-0.7, PANEL / 2 - n, label, rotation=90, ha="center", va="center")
        if truth and 0 <= (place := placed(truth[label], n)) <= PANEL:
            axes.plot([n + place] * 2, [1 - size, PANEL - n], color=ORANGE, lw=1)
            axes.plot([0, max(n - 1 + PANEL, 0)], [place - n] * 2, color=ORANGE, lw=1)
    axes.add_collection(LineCollection(lines, colors="black", linewidths=0.7), autolim=False)
    return figure


def _draw_contours(axes: Axes, counts: NDArray, left: int, bottom: int) -> None:
    smooth = ndimage.gaussian_filter(counts, SMOOTHING)
    falling = np.sort(smooth, axis=None)[::-1]
    outer, inner = falling[np.searchsorted(np.cumsum(falling), np.multiply(LEVELS, falling.sum()))]
    points = PANEL * np.clip((np.arange(BINS + 2) - 0.5) / BINS, 0, 1)
    heights = [0.999 * outer, inner, 2 * falling[0]]
    colours = [(BLUE, 0.3), (BLUE, 0.7)]
    axes.contourf(left + points, bottom + points, np.pad(smooth, 1, mode="edge"), heights, colors=colours)
