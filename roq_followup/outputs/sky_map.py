"""A smooth sky map from samples, on HEALPix pixels of several sizes.

The density is a sum of Gaussians, one for each sample, in the coordinates z = cos θ and φ about the line between the
two loudest detectors. These have equal areas, and a ring of constant delay is a straight line in them. Each Gaussian
has the shape of its sample's nearest neighbours. Their number, and a common scale, are those with which half the
chains best predict the other half. Smoothing widens a posterior, so the density is then raised to the power at which
each half's credible regions hold as much of the other half as they claim.
"""

import math
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import spatial

from roq_network.detectors import all_sites
from roq_network.sky import baseline_axes, to_equatorial

MAX_SAMPLES = 4000
TEST_SAMPLES = 400  # Of each half, on which the other half's map is tried.
NEIGHBOUR_SHARES = (0.03, 0.12)  # Of the samples.
SCALES = (0.45, 0.65, 0.9, 1.3)  # Of a Gaussian, to the scatter of those neighbours.
POWERS = np.linspace(0.7, 2.0, 53)
LEVELS = np.linspace(0.7, 0.95, 6)
MAX_WIDTHS = np.array([0.5, 1.2])  # In z and φ, so that one reflection or one turn holds all of a Gaussian.
MIN_WIDTH = 1e-5
FLOOR = 1e-3  # The share that is spread over the whole sky, since so few samples cannot rule out any place.
FIRST_ORDER = 4  # 3,072 pixels.
LAST_ORDER = 11  # 1.7′. ligo.skymap flattens a map to its finest order, which at this one takes 0.4 GB...
LOUDEST_ORDER = 16  # ...so it goes on, as far as this, only for a ring that would slip between those pixels' centres.
FINEST_ORDER = 29  # That any map can have.
DRAWS = 30_000  # From each half's density, to find where it needs small pixels...
MAX_DRAWS_IN_PIXEL = 20  # ...as one with more of them does.
BLOCK = 128  # Points that are evaluated at once.
REACH = 7.0  # Widths beyond which a Gaussian is far below the floor.
SQUARE_DEGREES = (180 / math.pi) ** 2


def _healpix() -> ModuleType:
    """It takes half a second to import, which a run without wavelets is spared."""
    import astropy_healpix

    return astropy_healpix


class SkyMap(NamedTuple):
    """Equatorial pixels by their NUNIQ numbers, in increasing order, and the probability per steradian in each."""

    uniq: NDArray
    density: NDArray

    @property
    def areas(self) -> NDArray:
        return _pixel_areas(_healpix().uniq_to_level_ipix(self.uniq)[0])

    def centres(self) -> tuple[NDArray, NDArray]:
        """Each pixel's right ascension and declination."""
        order, number = _healpix().uniq_to_level_ipix(self.uniq)
        ra, dec = _healpix().healpix_to_lonlat(number, 2**order, order="nested")
        return ra.rad, dec.rad

    def levels(self) -> NDArray:
        """For each pixel, the probability in all those that are at least as dense."""
        densest_first = np.argsort(-self.density)
        levels = np.empty(self.uniq.size)
        levels[densest_first] = np.cumsum((self.density * self.areas)[densest_first])
        return levels

    def area(self, probability: float) -> float:
        """Of the smallest region that holds this probability, in deg²."""
        levels = self.levels()
        densest_first = np.argsort(levels)
        area = np.interp(probability, levels[densest_first], np.cumsum(self.areas[densest_first]))
        return float(area * SQUARE_DEGREES)

    def pixels_at(self, ra: NDArray, dec: NDArray) -> NDArray:
        order, number = _healpix().uniq_to_level_ipix(self.uniq)
        starts = number << 2 * (FINEST_ORDER - order)
        by_start = np.argsort(starts)
        return by_start[np.searchsorted(starts[by_start], _finest_pixels(unit_vectors(ra, dec)), side="right") - 1]


def make_sky_map(
    ra: NDArray, dec: NDArray, detectors: Sequence[str], gps: float, sites: Mapping[str, Any] = {}
) -> SkyMap:
    """The map of samples that are in the order of their chains. The loudest `detectors` come first."""
    earth_ra, earth_dec = to_equatorial(baseline_axes(all_sites(detectors, sites).positions), gps)
    axes = unit_vectors(earth_ra, earth_dec)
    step = math.ceil(len(ra) / MAX_SAMPLES)
    points = _to_chart(unit_vectors(ra[::step], dec[::step]), axes)
    halves = np.array_split(points, 2)
    smoothing = _best_smoothing(halves)
    mixtures = [_Mixture.about(half, *smoothing) for half in halves]

    rng = np.random.default_rng(0)
    draws = np.vstack([mixture.draw(rng) for mixture in mixtures])
    thinnest = np.median(np.linalg.svd(mixtures[0].factors, compute_uv=False)[:, -1])
    last_order = int(np.clip(math.ceil(-math.log2(2 * thinnest)), LAST_ORDER, LOUDEST_ORDER))
    order, number = _refine(np.sort(_finest_pixels(_from_chart(draws, axes))), last_order)
    centres = _to_chart(np.column_stack(_healpix().healpix_to_xyz(number, 2**order, order="nested")), axes)
    areas = _pixel_areas(order)
    densities = [mixture.densities(centres)[0] for mixture in mixtures]

    misses = sum(
        _coverage_errors(density, areas, mixture.densities(unseen)[0])
        for mixture, density, unseen in zip(mixtures, densities, halves[::-1], strict=True)
    )
    sharpened = np.mean(densities, axis=0) ** POWERS[np.abs(misses).argmin()]
    density = (1 - FLOOR) * sharpened / (sharpened @ areas) + FLOOR / (4 * np.pi)
    return SkyMap(_healpix().level_ipix_to_uniq(order, number), density)


class _Mixture(NamedTuple):
    """Gaussians in (z, φ), by their centres and the Cholesky factors of their covariances."""

    centres: NDArray
    factors: NDArray

    @classmethod
    def about(cls, points: NDArray, neighbour_share: float, scale: float = 1.0) -> "_Mixture":
        neighbours = max(round(neighbour_share * len(points)), 8)
        # Distance counts in units of each coordinate's local spread, so that a thin ring is not taken for a line.
        spreads = np.ones(2)
        z, phi = points.T
        for _ in range(2):
            tree = spatial.KDTree(points / spreads, boxsize=[0, 2 * np.pi / spreads[1] + 1e-9])
            nearest = tree.query(tree.data, neighbours)[1]
            offsets = np.stack([z[nearest] - z[:, None], _wrapped(phi[nearest] - phi[:, None])], axis=1)
            spreads = np.maximum(np.median(offsets.std(axis=2), axis=0), MIN_WIDTH)
        offsets -= offsets.mean(axis=2, keepdims=True)
        covariances = offsets @ offsets.swapaxes(1, 2) / neighbours + MIN_WIDTH**2 * np.eye(2)
        factors = scale * np.linalg.cholesky(covariances)
        too_wide = np.maximum(np.linalg.norm(factors, axis=2) / MAX_WIDTHS, 1)
        return cls(points, factors / too_wide[..., None])

    def densities(self, points: NDArray, scales: Sequence[float] = (1.0,)) -> NDArray:
        """Per steradian, with the Gaussians widened by each of `scales`. What passes a pole is reflected."""
        z, phi = self.centres.T.astype(np.float32)
        (z_width, _), (shear, phi_width) = np.moveaxis(self.factors, 0, -1).astype(np.float32)
        heights = 1 / (2 * np.pi * z_width * phi_width * len(z))
        total = np.zeros((len(scales), len(points)))
        for first in range(0, len(points), BLOCK):
            block = points[first : first + BLOCK].astype(np.float32)
            for image in (block[:, :1], np.copysign(2, block[:, :1]) - block[:, :1]):
                near = np.abs(z - z.clip(image.min(), image.max())) < REACH * max(scales) * z_width
                along = (image - z[near]) / z_width[near]
                across = (_wrapped(block[:, 1:] - phi[near]) - shear[near] * along) / phi_width[near]
                squares = along**2 + across**2
                for row, scale in zip(total, scales, strict=True):
                    exponents = np.maximum(squares * (-0.5 / scale**2), -50)  # Subnormal numbers are slow.
                    row[first : first + BLOCK] += np.exp(exponents) @ heights[near] / scale**2
        return (1 - FLOOR) * total + FLOOR / (4 * np.pi)

    def draw(self, rng: np.random.Generator) -> NDArray:
        which = np.arange(DRAWS) % len(self.centres)
        # Some are drawn twice as wide, so that the outskirts get small pixels too.
        noise = rng.standard_normal((DRAWS, 2)) * rng.choice([1, 2], (DRAWS, 1))
        z, phi = (self.centres[which] + np.einsum("nij,nj->ni", self.factors[which], noise)).T
        return np.column_stack([1 - np.abs((z + 1) % 4 - 2), phi])


def _best_smoothing(halves: Sequence[NDArray]) -> tuple[float, float]:
    """The share of neighbours and the scale under which each half of the points is most likely, given the other."""
    scores = np.zeros((len(NEIGHBOUR_SHARES), len(SCALES)))
    for row, share in zip(scores, NEIGHBOUR_SHARES, strict=True):
        for known, unseen in (halves, halves[::-1]):
            tried = unseen[:: math.ceil(len(unseen) / TEST_SAMPLES)]
            row += np.log(_Mixture.about(known, share).densities(tried, SCALES)).mean(axis=1)
    best_share, best_scale = np.unravel_index(scores.argmax(), scores.shape)
    return NEIGHBOUR_SHARES[best_share], SCALES[best_scale]


def _coverage_errors(density: NDArray, areas: NDArray, at_unseen: NDArray) -> NDArray:
    """For each of POWERS of a map: the share of unseen samples in its credible regions, less what they claim."""
    densest_first = np.argsort(-density)
    falling = density[densest_first]
    sums = np.cumsum(falling ** POWERS[:, None] * areas[densest_first], axis=1)
    edges = np.array([falling[np.searchsorted(row, LEVELS * row[-1])] for row in sums])
    return np.mean(at_unseen > edges[..., None], axis=(1, 2)) - LEVELS.mean()


def _refine(draws: NDArray, last_order: int) -> tuple[NDArray, NDArray]:
    """The order and number of each pixel, once those with many of the sorted `draws` are quartered."""
    orders, numbers = [], []
    pixels = np.arange(12 * 4**FIRST_ORDER)
    for order in range(FIRST_ORDER, last_order + 1):
        shift = 2 * (FINEST_ORDER - order)
        held = np.searchsorted(draws, (pixels + 1) << shift) - np.searchsorted(draws, pixels << shift)
        split = (held > MAX_DRAWS_IN_PIXEL) & (order < last_order)
        numbers.append(pixels[~split])
        orders.append(np.full(numbers[-1].size, order))
        pixels = (4 * pixels[split, None] + np.arange(4)).ravel()
    return np.concatenate(orders), np.concatenate(numbers)


def _pixel_areas(order: NDArray) -> NDArray:
    return math.pi / 3 / 4.0**order


def _wrapped(angle: NDArray) -> NDArray:
    return angle - 2 * math.pi * np.rint(angle / (2 * math.pi))


def unit_vectors(ra: NDArray, dec: NDArray) -> NDArray:
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def _finest_pixels(vectors: NDArray) -> NDArray:
    return _healpix().xyz_to_healpix(*np.moveaxis(vectors, -1, 0), 2**FINEST_ORDER, order="nested")


def _to_chart(vectors: NDArray, axes: NDArray) -> NDArray:
    x, y, z = axes @ vectors.T
    return np.column_stack([z, np.arctan2(y, x) % (2 * np.pi)])


def _from_chart(points: NDArray, axes: NDArray) -> NDArray:
    z, phi = points.T
    return unit_vectors(phi, np.arcsin(z)) @ axes
