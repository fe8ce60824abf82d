"""Which binaries are tracked through hours of strain, or with a response that moves; and their strain."""

import math
import os
from dataclasses import replace

import numpy as np

import roq_burst as rb
import roq_network as rn
from roq_network.response import BIASING, FELT, Response

from ...data.conditioning import given_sites, lasting_psd
from ...data.layout import SEISMIC_WALL
from ...data.noise_curves import NoiseCurve
from ...errors import InputError, option
from ...fitting.job import Context
from .choices import ANY_DISTANCE, Choices
from .inspiral import LONGEST, Inspiral, cut_inspiral, frequency_before, good_seconds, sensitivity, time_to_merger
from .search import DECISIVE, Found, searched_band
from .waveform import Waveform

LEAST_LOG_L = 60.0  # Of the search's best template. A fainter binary's phase could be lost on the way down.
WORTH_TRACKING = 0.02  # The share of the SNR² that comes more than LONGEST before the merger.
SHOWN = 64  # s of a tracked binary's end are searched for glitches, and drawn.
BYTES_PER_BIN = 80  # For each detector, at the peak.


def may_be_tracked(context: Context) -> bool:
    """Whether the band or the detectors are those of the next generation."""
    return context.job.layout.low < SEISMIC_WALL / 2 or max(map(sensitivity, context.segments)) > 3


def as_needed(model: Choices, context: Context, found: Found) -> Choices:
    """Tracked, if what the search has found calls for that and the waveform allows it.

    Precession that was left to the data gives way, unless the binary is brief and heavy.
    """
    if found.log_l < LEAST_LOG_L or found.score < DECISIVE or model.calibration:
        return model
    layout, mass = context.job.layout, found.best_chirp_mass
    f = layout.frequencies
    starts = [frequency_before(mass, max(context.gps - source.start, 1.0)) for source in context.job.sources]
    weights = [(f >= start) / segment.psd for start, segment in zip(starts, context.segments, strict=True)]
    template = rb._model(rn.lal_waveform("IMRPhenomXAS", dominant_mode=True), ["chirp_mass", "mass_ratio"])
    point = np.array([mass, 1.0])
    powers = np.sum(weights, axis=0) * np.abs(template(f, point)) ** 2
    is_long = powers[f < frequency_before(mass, LONGEST)].sum() > WORTH_TRACKING * powers.sum()
    low, high = searched_band(layout)
    squared_snr = 2 * found.log_l * powers.sum() / powers[(low <= f) & (f <= high)].sum()
    response = Response.of(context.job.detectors, given_sites(context.segments), context.gps)
    lost = 0.0 if model.fixed_patterns else squared_snr * response.mismatch(template, point, f, weights)
    if "precessing" in model.unset and (is_long or (model.tides and lost > BIASING)):
        model = model.aligned()
    if not (Waveform(model, layout).has_one_mode and (is_long or lost > FELT)):
        return model
    return replace(model.changed(distance=ANY_DISTANCE), tracked=True)


def cut_whole(model: Choices, context: Context, chirp_mass: float) -> tuple[Inspiral, Inspiral]:
    """All of the inspiral that the strain holds, and its end."""
    job, layout = context.job, context.job.layout
    before = good_seconds(context, time_to_merger(chirp_mass, layout.low))
    _check_memory(max(before.values()) * (layout.high - layout.low) * len(before))
    curves: dict[str, NoiseCurve] = dict(job.curves)
    for source in job.sources:
        if source.detector not in curves and before[source.detector] > LONGEST / 2:
            stretch = context.gps - before[source.detector], context.gps
            curves[source.detector] = lasting_psd(source, *stretch, layout.of(source.detector))
    whole, end = (
        cut_inspiral(context, chirp_mass, model.window, layout.low, layout.high, longest, curves)
        for longest in (math.inf, SHOWN)
    )
    origins = {name: curve.path for name, curve in curves.items() if name not in job.curves}
    segments = [replace(each, psd_origin=origins.get(each.detector, each.psd_origin)) for each in end.segments]
    return whole, replace(end, segments=segments)


def _check_memory(bins: float) -> None:
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if BYTES_PER_BIN * bins > memory:
        raise InputError(
            f"so long an inspiral needs about {BYTES_PER_BIN * bins / 1e9:.0f} GB, and this machine has "
            f"{memory / 1e9:.0f}; narrow {option('band')}"
        )
