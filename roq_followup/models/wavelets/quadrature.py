"""The rule and the weights from which `kernels.products` takes every inner product of the wavelets."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb

from ...data.conditioning import Segment
from ...data.layout import MAX_DELAY
from ...fitting.weights import WeightedSegment, silenced
from .kernels.constants import MIN_NORM
from .loudness import excess_energy
from .prior import WaveletPrior

LOCAL_NODES = 32  # With 16 a move is no quicker, and the weights take twice as long to make.
TOLERANCE = 1e-13
TRAINING = 1000  # Points for a rule of two parameters, and as many to validate it.
ROUNDING = 1e-6  # The rule's range is wider than it need be by this share.
ORDINARY_ENERGY = 500.0  # SNR² beyond which products need finer tables, since their error in ln L grows with it.
ORDINARY_WALL = 300.0  # Likewise for the PSD at the lowest f0, over its least value.


def envelope(f: NDArray, f0: float | NDArray, q: float | NDArray) -> NDArray:
    """A wavelet at time zero."""
    return np.exp(-0.5 * (q * (f / f0 - 1)) ** 2)


def build_rule(builder: Callable[..., rb.Rule], f: NDArray, prior: WaveletPrior) -> rb.Rule:
    """The rule for the wavelets of this prior, and for their products."""
    margin = np.array([1 - ROUNDING, 1 + ROUNDING])
    bounds = {"f0": tuple(margin * prior.f0), "q": tuple(margin * prior.q * [1, math.sqrt(2)])}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rb.RuleWarning)  # A product may be longer than the segment, and still be right.
        options = {"tol": TOLERANCE, "local_nodes": LOCAL_NODES, "training": TRAINING, "validation": TRAINING}
        return builder(envelope, f, bounds, **options)


def weigh(
    rule: rb.Rule, segment: Segment, prior: WaveletPrior, same_noise: WeightedSegment | None = None
) -> WeightedSegment:
    """The weights of the products are taken from `same_noise`, if that is given."""
    quiet = silenced(segment)
    data, psd = quiet.data, quiet.psd
    latest = prior.window + 2 * MAX_DELAY
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        # No part is refused for its estimated error: each fit measures the true one.
        of_data = rb.ROQLikelihood(rule, data, psd, (-latest, latest), accuracy=math.inf)
        if same_noise:
            return replace(same_noise, segment=segment, of_data=of_data)
        # The tables' spacing keeps an absolute error small, so larger data get a smaller relative one.
        wall = np.interp(prior.f0[0], segment.layout.frequencies, psd) / psd.min()
        level = max(excess_energy(segment) / ORDINARY_ENERGY, min(wall, 1 / MIN_NORM) / ORDINARY_WALL, 1.0)
        ones = np.full(psd.size, level, complex)
        of_ones = rb.ROQLikelihood(rule, ones, psd / psd.min(), (0, prior.window + latest), accuracy=math.inf)
    return WeightedSegment(segment, of_data, of_ones, unit=1 / (level * psd.min()))


class Tables(NamedTuple):
    """The weights of a network. Detector d has tables 2d for its data and 2d + 1 for products."""

    joined: Any
    nodes: NDArray  # (parts, nodes): each part's frequencies...
    node_counts: NDArray  # (parts, 2): ...how many of them an overlap uses, and how many it must be handed.


def tables(rule: rb.Rule, weighted: Sequence[WeightedSegment]) -> Tables:
    each = [rb.part_nodes(weighted[0].of_data.tables, part) for part in range(len(rule.parts))]
    nodes = np.array([np.pad(some, (0, max(map(len, each)) - len(some)), mode="edge") for some in each])
    counts = np.array([(LOCAL_NODES, len(some)) for some in each])
    joined, _ = rb.join_tables([like.tables for one in weighted for like in (one.of_data, one.of_ones) if like])
    return Tables(joined, nodes, np.minimum(counts, counts[:, 1:]))
