"""Conditioned data and PSDs for an analysis of your own, by the follow-up's readers and filters."""

import os
import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .api import check_installed, checked_time, open_sources, per_detector
from .data.layout import MIN_DURATION, SEISMIC_WALL, TAPER, USABLE_RATE, Layout
from .data.noise_curves import read_noise_curves
from .errors import InputError, option
from .options import checked_count, checked_range, checked_seconds

if TYPE_CHECKING:
    from .data.conditioning import Segment

TOP = 1024.0  # Hz: the band's upper edge, unless the sampling rate sets a lower one.
_OPTIONS = ("lowest", "psd", "asd", "start", "rate", "channel", "allow_flagged")


class Conditioned(NamedTuple):
    """The result of `condition`, in the form that `roq_network.NetworkLikelihood` takes.

    Attributes
    ----------
    f : ndarray
        The band's frequencies, for the rule.
    data, psd : dict
        Each detector's transform in strain / Hz, and its one-sided PSD. A bin that is left out has an infinite PSD.
    start : float
        The GPS time at which the segment starts, and from which tc counts.
    """

    f: NDArray
    data: dict[str, NDArray]
    psd: dict[str, NDArray]
    start: float


def condition(
    strain: Mapping[str, Any] | Iterable[str | os.PathLike[str]],
    gps: float,
    *,
    duration: int = 4,
    after: float = 2.0,
    band: tuple[float, float] | None = None,
    **options: Any,
) -> Conditioned:
    """Cut, filter and transform the strain about a time, and estimate its PSD, as `follow_up` does.

    One second at each end of the segment is tapered, so the signal should lie between them. There is a warning for a
    quality flag, a gate, a high-pass filter, a PSD that had to be fitted to the segment, and a noise curve that does
    not fit the noise. A loud signal, or data without noise, draws no such warning.

    Parameters
    ----------
    strain : mapping, or list of paths
        What `follow_up` takes.
    gps : float
        The GPS time of the signal's peak.
    duration : int, default 4
        The segment's length, in whole seconds.
    after : float, default 2
        How many of those seconds follow `gps`.
    band : (float, float), optional
        The frequencies that are kept. By default 20 to 1024 Hz, or as far as the sampling rate allows.
    **options
        `lowest`, `psd`, `asd`, `start`, `rate`, `channel` and `allow_flagged`, as for `follow_up`.

    Raises
    ------
    InputError
        If the strain, the time or an option cannot be used, or if two detectors have the same strain.
    """
    check_installed()
    for name in options:
        if name not in _OPTIONS:
            raise InputError(f"{option(name)} is not an option of condition; choose from {', '.join(_OPTIONS)}")
    gps = checked_time(gps)
    duration = checked_count("duration", duration)
    after = checked_seconds("after", after)
    if duration < MIN_DURATION:
        raise InputError(f"{option('duration')} must be {MIN_DURATION} s or more, since the ends are tapered")
    if not TAPER <= after <= duration - TAPER:
        raise InputError(f"{option('after')} puts the signal in a taper; give {TAPER:g} to {duration - TAPER:g} s")

    from .data.copies import refuse_copies
    from .data.curve_check import curve_warnings, is_noiseless
    from .data.high_pass import high_pass_warnings
    from .data.psd_choice import whitened_segment

    sources = open_sources(strain, options)
    detectors = [source.detector for source in sources]
    curves = read_noise_curves(per_detector(options.get("psd")), per_detector(options.get("asd")), detectors)
    layout = _layout(duration, band, min(source.rate for source in sources))
    layout = layout.with_lowest(per_detector(options.get("lowest")), detectors)
    start = gps + after - duration
    found = Conditioned(layout.frequencies, {}, {}, start)
    segments, messages = [], []
    for source in sources:
        segment = whitened_segment(source, start + duration / 2, layout, curves.get(source.detector))
        found.data[source.detector] = segment.data * (-1.0) ** layout.bins  # Time zero moves from centre to start.
        found.psd[source.detector] = segment.psd
        segments.append(segment)
        # Zeros that are no gate are those of a simulation without noise.
        messages += source.warnings(start, start + duration, zeros=bool(segment.holes))
        messages += _gates(segment, start)
        messages += segment.warnings
        if not is_noiseless(segment):
            messages += high_pass_warnings(source, gps, layout)
        if source.detector in curves:
            messages += curve_warnings(segment)
    refuse_copies(segments)
    for message in messages:
        warnings.warn(message, stacklevel=2)
    return found


def _layout(duration: int, band: Any, rate: float) -> Layout:
    ceiling = USABLE_RATE * rate
    low, high = (SEISMIC_WALL, min(TOP, ceiling)) if band is None else checked_range("band", band, "Hz")
    if high > ceiling:
        raise InputError(f"strain sampled at {rate:g} Hz is usable up to {ceiling:g} Hz; end {option('band')} there")
    layout = Layout(duration, low, high)
    if layout.bins.size < 2:
        raise InputError(f"{low:g} to {high:g} Hz holds fewer than two bins; widen {option('band')}")
    return layout


def _gates(segment: "Segment", start: float) -> list[str]:
    centre = start + segment.layout.duration / 2
    return [
        "{}: the strain is gated from GPS {:.3f} to {:.3f}, and was inpainted. A model that has power there is "
        "misjudged.".format(segment.detector, *(centre + np.array(hole)))
        for hole in segment.holes
    ]
