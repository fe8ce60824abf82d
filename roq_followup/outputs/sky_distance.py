"""The distance along each line of sight of a sky map, in the form that ligo.skymap reads (Singer et al. 2016).

    p(r | pixel) = DISTNORM r² exp(-(r - DISTMU)² / 2 DISTSIGMA²) / (√(2π) DISTSIGMA),    for r > 0.

A pixel's mean and spread of r are those of the samples that are nearest to it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import spatial

from .sky_map import SkyMap, unit_vectors

NEIGHBOURS = 80


class Distances(NamedTuple):
    """For each pixel, and then the mean and the spread over the whole sky, in Mpc."""

    mu: NDArray
    sigma: NDArray
    norm: NDArray
    mean: float
    std: float


def distances_by_pixel(sky: SkyMap, ra: NDArray, dec: NDArray, distance: NDArray) -> Distances:
    count = min(NEIGHBOURS, distance.size)
    near = distance[spatial.KDTree(unit_vectors(ra, dec)).query(unit_vectors(*sky.centres()), count)[1]]
    mean, std = near.mean(axis=1), np.maximum(near.std(axis=1), 1e-6 * distance.mean())
    # The ratio of the mean to the spread depends on z = DISTMU / DISTSIGMA alone. It cannot fall below √3.
    z = np.append(np.linspace(-6, 10, 161), np.geomspace(10.5, 1e7, 200))
    x = np.maximum(z - 9, 0)[:, None] + np.linspace(0, 18, 1000)
    weights = x**2 * np.exp(-0.5 * (x - z[:, None]) ** 2) * (x[0, 1] - x[0, 0]) / math.sqrt(2 * math.pi)
    masses = weights.sum(axis=1)
    means = np.sum(weights * x, axis=1) / masses
    ratios = means / np.sqrt(np.sum(weights * (x - means[:, None]) ** 2, axis=1) / masses)
    own = np.interp(mean / std, ratios, z)
    sigma = mean / np.interp(own, z, means)
    norm = 1 / (sigma**2 * np.exp(np.interp(own, z, np.log(masses))))
    return Distances(own * sigma, sigma, norm, float(distance.mean()), float(distance.std()))
