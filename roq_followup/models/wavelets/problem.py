"""One network's data and prior, in the form that the kernels read."""

import math
from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb
from roq_network.detectors import all_sites
from roq_network.sky import baseline_axes, distinct_sites

from ...data.conditioning import Segment, given_sites
from ...fitting.weights import WeightedSegment
from . import births, quadrature
from .kernels.state import MOMENT_BINS, PROBLEM
from .kernels.tempering import log_tilt_norm
from .loudness import excess_energy
from .prior import WaveletPrior

# The prior of ρ ends at this, or at twice the data's own SNR if that is more. Under 0.2 % of it would lie beyond,
# where it would only magnify the quadrature's error.
MAX_SNR = 100.0


class Kind(Enum):
    """What a chain holds."""

    POLARISED = "a polarised signal"
    JOINT = "a polarised signal, and perhaps a glitch in each detector"
    UNPOLARISED = "an unpolarised signal"


class Problem(NamedTuple):
    """Wavelets' times are those at the first of the `segments`, so the loudest should come first."""

    segments: Sequence[Segment]
    prior: WaveletPrior
    record: NDArray  # One PROBLEM.
    tables: quadrature.Tables
    excess_power: NDArray  # For each owner.
    snr: float  # A rough value for the whole burst.

    @property
    def modes(self) -> int:
        return int(self.record["modes"][0])

    @property
    def owners(self) -> int:
        return int(self.record["owners"][0])


def make_problem(rule: rb.Rule, weighted: Sequence[WeightedSegment], prior: WaveletPrior, kind: Kind) -> Problem:
    segments = [each.segment for each in weighted]
    count = len(segments)
    tensors, positions = all_sites([segment.detector for segment in segments], given_sites(segments))
    baselines = positions - positions[0]
    axes = baseline_axes(positions)
    powers = [births.tile_power(segment, prior) for segment in segments]
    energy = sum(map(excess_energy, segments))
    snr = math.sqrt(max(energy, sum(power.max() for power in powers), 1.0))

    record = np.zeros(1, PROBLEM)
    record["detectors"] = count
    record["modes"] = min(count, 2) if kind is Kind.UNPOLARISED else 1
    heard_by_owners = [powers, *([power] for power in powers)] if kind is Kind.JOINT and count > 1 else [powers]
    record["owners"] = len(heard_by_owners)
    record["max_count"] = prior.max_count
    record["window"] = prior.window
    record["f0"] = prior.f0
    record["q"] = prior.q
    record["max_snr"] = max_snr = max(MAX_SNR, 2 * snr)
    record["log_tilt_norm"] = log_tilt_norm(max_snr)
    record["peak_weights"][0, :count] = [1 / segment.psd.min() for segment in segments]
    record["product_units"][0, :count] = [each.unit for each in weighted]
    record["sensitivities"][0, :count] = sensitivities(segments, prior)
    record["tensors"][0, :count] = tensors
    record["baselines"][0, :count] = baselines
    record["partner"] = next((d for d in range(count) if len(distinct_sites(positions[[0, d]])) > 1), 0)
    record["meridian"] = axes[0]
    record["normal"] = axes[1]
    record["pole"] = axes[2]
    band = segments[0].layout.frequencies
    bins = np.searchsorted(band, births.cell_centres((band[0], band[-1]), MOMENT_BINS))
    record["moment_frequencies"] = band[bins]
    record["moment_weights"] = band[bins] / segments[0].psd[bins]
    excess = np.array([births.excess_power(heard) for heard in heard_by_owners])
    return Problem(segments, prior, record, quadrature.tables(rule, weighted), excess, snr)


def sensitivities(segments: Sequence[Segment], prior: WaveletPrior) -> NDArray:
    """Each detector's share of the network's mean of 1 / S over the prior of f0."""
    f = segments[0].layout.frequencies
    density = np.exp(-0.5 * (np.log(f / f.clip(*prior.f0)) * prior.q[1]) ** 2) / f
    means = np.array([np.sum(density / segment.psd) for segment in segments])
    return means / means.sum()
