"""Which PSD a segment gets: the user's curve, an estimate from the strain beside it, or a fit to the segment itself.

A PSD that is too low by a factor raises every ln L by that factor, so that noise passes for a signal. Each PSD is
therefore tested on the segment before any model is fitted.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..errors import InputError, option
from .conditioning import MIN_FITTED_BINS, Level, Segment, Source, TooShortForEstimate, condition
from .curve_check import is_noiseless, noise_floor, noise_levels
from .layout import Layout
from .noise_curves import NoiseCurve

MOST_EXCESS = 1.3  # Noise with clearly more than this many times the power of a user's curve is refused.
MOST_OVERESTIMATE = 1.3  # An estimate with clearly more than this many times the noise's power is replaced.
LOWEST_PSD = 1e-52  # 1/Hz: a hundredth of the best that is planned for any detector.


def whitened_segment(
    source: Source,
    centre: float,
    layout: Layout,
    curve: NoiseCurve | None = None,
    avoid: Sequence[float] = (),
    fits_psd: bool = False,
) -> Segment:
    """As `condition`, but the PSD is fitted if the strain is too short for an estimate, or that does not whiten it."""
    if fits_psd:
        return _fitted(source, centre, layout)
    try:
        segment = condition(source, centre, layout, curve, avoid)
    except TooShortForEstimate:
        fitted = _fitted(source, centre, layout)
        return _with_reason(fitted, "there is too little good strain beside it for an estimate")
    if curve is not None:
        return replace(segment, other_psds={}) if is_noiseless(segment) else segment

    _refuse_noiseless(segment)
    wrong = [level for level in noise_levels(segment) if _calls_for_a_fit(level)]
    if not wrong or np.isfinite(segment.psd).sum() < MIN_FITTED_BINS:
        return segment
    fitted = replace(_fitted(source, centre, layout), surrounding_psd=segment.psd)
    return _with_reason(fitted, "the noise there is not that of the strain beside it", f", by whose PSD {wrong[0]}")


def refuse_low_curve(segment: Segment) -> None:
    """A curve that is too high only loses SNR, and a line that it lacks spoils few bins. Both are left to warnings."""
    for level in noise_levels(segment):
        is_octave = level.frequencies is not None
        if is_octave and level.variance > 1 and level.is_off(math.log(MOST_EXCESS)):
            raise InputError(
                f"{segment.detector}: under the curve from {segment.psd_origin}, {level}, so noise would pass for a "
                f"signal; drop {option('psd')} or {option('asd')} to have the PSD measured, or give this strain's own"
            )


def _calls_for_a_fit(level: Level) -> bool:
    """An estimate that is a little too high only loses some SNR, and has less scatter than a fit to one segment."""
    return level.is_off() if level.variance > 1 else level.is_off(math.log(MOST_OVERESTIMATE))


def _fitted(source: Source, centre: float, layout: Layout) -> Segment:
    segment = condition(source, centre, layout, fits_psd=True)
    _refuse_noiseless(segment)
    return segment


def _refuse_noiseless(segment: Segment) -> None:
    """A PSD that is measured in strain without noise is that of the signal's tails, or of rounding errors."""
    if noise_floor(segment) < LOWEST_PSD:
        raise InputError(
            f"{segment.detector}: the strain has no noise from which to measure a PSD; "
            f"give a curve with {option('psd')} or {option('asd')}"
        )


def _with_reason(fitted: Segment, reason: str, detail: str = "") -> Segment:
    warning = f"{fitted.detector}: the PSD is fitted to the analysed segment, since {reason}{detail}."
    return replace(fitted, psd_origin=f"{fitted.psd_origin}, since {reason}", warnings=(warning,))
