"""A segment's quadrature weights, for any rule."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

import roq_burst as rb

from ..data.conditioning import Segment
from ..data.layout import MAX_DELAY
from ..errors import InputError, option

# The error in ln L that is allowed for the waveform with the lowest SNR under the PSD, or for a very loud burst its
# share of <s|s>. Such errors cannot make a false peak, and each fit measures the error at the true one.
MAX_ERROR = 0.1
MAX_RELATIVE_ERROR = 1e-5
MAX_PSD_RATIO = 1e4  # Templates are safe where the PSD is within this factor of its lowest.


@dataclass(frozen=True)
class WeightedSegment:
    """A segment, and the likelihood whose weights hold its data.

    A model that needs the products of two templates has the weights of the data s = 1 too, which are to be multiplied
    by `unit`.
    """

    segment: Segment
    of_data: rb.ROQLikelihood
    of_ones: rb.ROQLikelihood | None = None
    unit: float = 1.0


def silenced(segment: Segment) -> Segment:
    """The segment with silence in the bins that are left out, under the least weight that a quadrature can bear.

    A template may lie wholly in a filter's stop band. With no weight there, its <h|h> would be the quadrature's error.
    """
    used = np.isfinite(segment.psd)
    psd = np.where(used, segment.psd, MAX_PSD_RATIO * segment.psd.min())
    return replace(segment, data=np.where(used, segment.data, 0), psd=psd)


def roq_weights(rule: rb.Rule, segment: Segment, window: float) -> WeightedSegment:
    """The weights for every arrival time that a geocentric time within `window` of the trigger allows."""
    latest = window + MAX_DELAY
    accuracy = max(MAX_ERROR, MAX_RELATIVE_ERROR * segment.inner(segment.data, segment.data))
    if not np.isfinite(segment.psd).all():
        with suppress(ValueError):
            return WeightedSegment(segment, _in_every_part(rule, segment, latest, accuracy))
    try:  # The fit's measured error includes what the silence changes.
        return WeightedSegment(segment, _in_every_part(rule, silenced(segment), latest, accuracy))
    except MemoryError as error:
        raise InputError(
            f"{segment.detector}: the quadrature's weights would take more than {rb.MAX_BYTES / 1e9:g} GB; "
            f"narrow {option('window')}, {option('f0')} or {option('q')}"
        ) from error
    except ValueError as error:
        sensitive = segment.layout.frequencies[segment.psd <= MAX_PSD_RATIO * segment.psd.min()]
        raise InputError(
            f"{segment.detector}: the PSD (from {segment.psd_origin}) hides some templates too deeply for the "
            f"quadrature; keep {option('f0')} well within {sensitive[0]:.0f} to {sensitive[-1]:.0f} Hz, "
            "or leave this detector out"
        ) from error


def _in_every_part(rule: rb.Rule, segment: Segment, latest: float, accuracy: float) -> rb.ROQLikelihood:
    """The likelihood, or ValueError if any part of the rule is refused: the prior reaches them all."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # The follow-up has checks of its own.
        like = rb.ROQLikelihood(rule, segment.data, segment.psd, (-latest, latest), accuracy=accuracy)
    if like.refused:
        raise ValueError(f"the rule is not accurate in {like.refused}")
    return like
