"""Densities that are constant in each cell. Priors and proposals both have this form."""

import math

import numpy as np
from numpy.typing import NDArray

from .compiling import kernel, step

EDGE, BELOW, DENSITY = range(3)  # The columns: a cell's lower edge, the mass below that, and its density.


def make_histogram(edges: NDArray, masses: NDArray) -> NDArray:
    widths = np.diff(edges)
    densities = np.divide(masses, widths, out=np.zeros(masses.size), where=widths > 0)
    return np.column_stack([edges, np.append(0.0, np.cumsum(masses)), np.append(densities, 0.0)])


@step()
def _cell(histogram: NDArray, column: int, value: float) -> int:
    """The last cell whose entry in this column is not above the value, by bisection."""
    first, count = 0, len(histogram) - 1
    while count > 1:
        half = count // 2
        first += half if histogram[first + half, column] <= value else 0
        count -= half
    return first


@step()
def density_at(histogram: NDArray, x: float) -> float:
    inside = histogram[0, EDGE] <= x <= histogram[-1, EDGE]
    return histogram[_cell(histogram, EDGE, x), DENSITY] if inside else 0.0


@step()
def mass_below(histogram: NDArray, x: float) -> float:
    x = min(max(x, histogram[0, EDGE]), histogram[-1, EDGE])
    n = _cell(histogram, EDGE, x)
    return histogram[n, BELOW] + histogram[n, DENSITY] * (x - histogram[n, EDGE])


@step()
def quantile(histogram: NDArray, mass: float) -> float:
    """The point below which this mass lies."""
    n = _cell(histogram, BELOW, mass)
    beyond = (mass - histogram[n, BELOW]) / histogram[n, DENSITY] if histogram[n, DENSITY] > 0 else 0.0
    return min(histogram[n, EDGE] + beyond, histogram[n + 1, EDGE])


DEVIATES = 3.5  # The chain's normal coordinates end here, and so do the parameters' ranges.


@kernel(allocates=True)
def from_coordinates(place: NDArray, intrinsic: tuple[NDArray, NDArray]) -> NDArray:
    """The model's parameters. A coordinate is the quantile of one's prior, or the normal deviate of that quantile."""
    histograms, is_normal = intrinsic
    point = np.empty(len(histograms))
    for i in range(point.size):
        mass = place[i]
        if is_normal[i]:
            mass = 0.5 + 0.5 * math.erf(place[i] / math.sqrt(2)) / math.erf(DEVIATES / math.sqrt(2))
        point[i] = quantile(histograms[i], min(max(mass, 0.0), 1.0))
    return point
