"""The sky, as a map with its credible regions or as samples."""

import math
from collections.abc import Mapping
from typing import Final

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import Transform
from numpy.typing import NDArray

from ..errors import rounded
from .sky_map import SkyMap
from .style import BLUE, GREY, ORANGE, label_sky, new_figure

LEVELS = (0.5, 0.9)
STYLES: Final = ("solid", "dashed")
GRID = (720, 360)  # Points in right ascension and declination at which the whole sky is drawn...
CLOSE_GRID = 200  # ...and on each side of a close view.
CLOSE_AREA = 150.0  # deg². A smaller 90 % region gets a close view...
CLOSE_RADIUS = math.radians(20)  # ...of what lies this near its peak.


def draw_regions(
    axes: Axes, sky: SkyMap, x: NDArray, y: NDArray, ra: NDArray, dec: NDArray, colour: str, transform: Transform
) -> None:
    """The credible regions, at the points (x, y) that stand for (ra, dec)."""
    levels = sky.levels()[sky.pixels_at(ra.ravel(), dec.ravel())].reshape(ra.shape)
    axes.contourf(x, y, levels, [0, *LEVELS], colors=[(colour, 0.6), (colour, 0.25)], transform=transform)
    axes.contour(x, y, levels, LEVELS, colors=colour, linestyles=STYLES, linewidths=0.8, transform=transform)


def draw_whole_sky(axes: Axes, sky: SkyMap, colour: str = BLUE, step: int = 4) -> None:
    """On Mollweide axes. The grid is projected first, since Matplotlib 3.9 joins a projected contour's islands."""
    longitude, dec = np.meshgrid(np.linspace(-np.pi, np.pi, GRID[0]), np.linspace(-np.pi / 2, np.pi / 2, GRID[1]))
    projected = (axes.transData - axes.transAxes).transform(np.column_stack([longitude.ravel(), dec.ravel()]))
    x, y = projected.T.reshape(2, *dec.shape)
    draw_regions(axes, sky, x, y, np.pi - longitude, dec, colour, axes.transAxes)
    label_sky(axes, step)


def sky_map(sky: SkyMap, trusted: bool, truth: Mapping[str, float] | None) -> Figure:
    colour = BLUE if trusted else GREY
    ra, dec = sky.centres()
    peak = sky.density.argmax()
    cosines = np.sin(dec) * np.sin(dec[peak]) + np.cos(dec) * np.cos(dec[peak]) * np.cos(ra - ra[peak])
    distances = np.arccos(cosines.clip(-1, 1))
    near = distances < CLOSE_RADIUS
    close = trusted and sky.area(LEVELS[-1]) < CLOSE_AREA

    figure = new_figure(7.2 if close else 4.1, hspace=0.25)
    whole = figure.add_subplot(1 + close, 1, 1, projection="mollweide")
    draw_whole_sky(whole, sky, colour)
    handles = [
        Line2D([], [], color=colour, linestyle=STYLES[n], label=_region_label(sky, level, trusted))
        for n, level in enumerate(LEVELS)
    ]
    if truth:
        handles += whole.plot(np.pi - truth["ra"], truth["dec"], "+", color=ORANGE, ms=12, label="injection")
    if close:
        radius = 1.15 * distances[near & (sky.levels() <= LEVELS[-1])].max(initial=1e-3)
        _draw_close_view(figure.add_subplot(2, 1, 2), sky, (ra[peak], dec[peak]), radius, colour, truth)
    figure.legend(handles=handles, loc="upper center", ncols=3, frameon=False)
    return figure


def _region_label(sky: SkyMap, level: float, trusted: bool) -> str:
    return f"{100 * level:.0f} %, " + (f"{rounded(sky.area(level))} deg²" if trusted else "not to be trusted")


def _draw_close_view(
    axes: Axes, sky: SkyMap, centre: tuple[float, float], radius: float, colour: str, truth: Mapping[str, float] | None
) -> None:
    """A box in right ascension and declination that holds a circle about `centre`."""
    half_width = min(radius / max(math.cos(abs(centre[1]) + radius), 1e-3), math.pi)
    bottom, top = max(centre[1] - radius, -math.pi / 2), min(centre[1] + radius, math.pi / 2)
    along = np.linspace(centre[0] - half_width, centre[0] + half_width, CLOSE_GRID)
    ra, dec = np.meshgrid(along, np.linspace(bottom, top, CLOSE_GRID))
    draw_regions(axes, sky, np.degrees(ra), np.degrees(dec), ra, dec, colour, axes.transData)
    if truth:
        nearest = centre[0] + (truth["ra"] - centre[0] + math.pi) % (2 * math.pi) - math.pi
        axes.plot(np.degrees(nearest), np.degrees(truth["dec"]), "+", color=ORANGE, ms=12)
    axes.set(xlim=np.degrees(along[[-1, 0]]), ylim=np.degrees([bottom, top]), box_aspect=1)
    axes.set(xlabel="right ascension (°)", ylabel="declination (°)")
    axes.set_title("about the most probable place", fontsize=10)
    axes.xaxis.set_major_formatter(lambda degrees, _: f"{degrees % 360:g}")
    axes.grid(alpha=0.4)


def sky_samples(samples: Mapping[str, NDArray], truth: Mapping[str, float] | None) -> Figure:
    figure = new_figure(3.8)
    axes = figure.add_subplot(projection="mollweide")
    axes.scatter(np.pi - samples["ra"], samples["dec"], s=3, color=BLUE, alpha=0.25, lw=0)
    label_sky(axes, step=2)
    if truth:
        axes.plot(np.pi - truth["ra"], truth["dec"], "+", color=ORANGE, ms=14, label="injection")
        figure.legend(loc="upper right", frameon=False)
    return figure
