"""Where to propose a new wavelet. Any map leaves the posterior alone, and a good one gets more births accepted."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from ...data.conditioning import Segment
from .prior import WaveletPrior
from .quadrature import envelope

CELLS = (6, 24, 256)  # In ln Q, ln f0 and time. All have the same share of the prior.
PRIOR_SHARE = 0.2  # So that every place can be reached, and any wavelet can die.
VISITED_SHARE = 0.55  # Once the chains have been somewhere. The rest follows the data's power.
SIGNAL_SHARE = 0.6  # Of the births that do not follow the visits, if there may be glitches.
NOISE_POWER = 4.0  # A tile's SNR² counts from here up. Noise has a mean of 2.


class BirthMap(NamedTuple):
    """Each array has a row for each owner."""

    sums: NDArray  # The cumulative probability, cell by cell, up to the owner's share of the births.
    densities: NDArray  # Shaped CELLS: that share times the density over the prior's.


def birth_map(powers: NDArray, visits: NDArray | None = None) -> BirthMap:
    """A mixture of the prior, each owner's `excess_power`, and the chains' `count_visits` so far."""
    glitches = len(powers) - 1
    shares = np.array([SIGNAL_SHARE, *[(1 - SIGNAL_SHARE) / glitches] * glitches] if glitches else [1.0])
    visited = 0.0 if visits is None else VISITED_SHARE
    loudness = powers / powers.mean(axis=(1, 2, 3), keepdims=True)
    densities = shares[:, None, None, None] * (PRIOR_SHARE + (1 - PRIOR_SHARE - visited) * loudness)
    if visits is not None:
        # The wavelets that every sample has need no births. The root favours those that come and go.
        smooth = ndimage.gaussian_filter(np.sqrt(visits), (0, 0.5, 0.5, 0.7))
        densities += visited * math.prod(CELLS) * smooth / smooth.sum()
    return BirthMap(np.cumsum(densities.reshape(len(powers), -1), axis=1) / math.prod(CELLS), densities)


def tile_power(segment: Segment, prior: WaveletPrior) -> NDArray:
    """The SNR² of the wavelet at the centre of each cell."""
    layout = segment.layout
    f = layout.frequencies
    size = fft.next_fast_len(f.size)
    edges = np.linspace(-prior.window, prior.window, CELLS[2] + 1)
    columns = np.round((edges[1:] + edges[:-1]) / 2 * size / layout.duration).astype(int)
    shapes = envelope(f, cell_centres(prior.f0, CELLS[1])[:, None], cell_centres(prior.q, CELLS[0])[:, None, None])
    weights = 4 / layout.duration / segment.psd
    overlaps = fft.ifft(shapes * (weights * segment.data), size, norm="forward")[..., columns]
    norms = np.maximum(shapes**2 @ weights, np.finfo(float).tiny)
    return np.abs(overlaps) ** 2 / norms[..., None]


def excess_power(powers: Sequence[NDArray]) -> NDArray:
    """The detectors' `tile_power` beyond what noise gives."""
    return sum(np.maximum(power - NOISE_POWER, 0) ** 1.5 for power in powers) + np.full(CELLS, 1e-9)


def count_visits(wavelets: NDArray, prior: WaveletPrior, owners: int) -> NDArray:
    places = [wavelets["owner"], np.log(wavelets["q"]), np.log(wavelets["f0"]), wavelets["time"]]
    ranges = [(0, owners), tuple(np.log(prior.q)), tuple(np.log(prior.f0)), (-prior.window, prior.window)]
    return np.histogramdd(places, (owners, *CELLS), ranges)[0]


def cell_centres(ends: tuple[float, float], cells: int) -> NDArray:
    return ends[0] * np.exp((np.arange(cells) + 0.5) / cells * math.log(ends[1] / ends[0]))
