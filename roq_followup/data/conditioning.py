"""From strain to what a likelihood needs: a spectrum about the trigger, and the noise's PSD.

The segment on source and those off source go through one function, `_spectrum`, so whatever the filter and
the taper do to the data they also do to its PSD.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, signal, special

from ..errors import InputError, option
from .gates import Hole, find_holes, inpaint, outside
from .layout import MAX_DELAY, Layout
from .noise_curves import NoiseCurve
from .pass_band import ROLL_OFF, PassBand, find_pass_band, is_rolled_off
from .psd_fit import fit_psd
from .silence import BARELY_ON, RECOVERED, Stretch, find_silences

MARGIN = 0.5  # s read beyond each end of a segment, in which the high-pass filter settles...
LOW_BAND = 15.0  # Hz. ...unless the band starts below this, where the filter is slow and the seismic noise is huge.
HIGH_PASS_ORDER = 8
HIGH_PASS_CORNER = 0.75  # Of the band's lower edge.
PSD_SPAN = 16  # Segment lengths on each side of the trigger. Noise drifts, so more is not better.
MIN_PSD_SEGMENTS = 4  # With fewer, a line cannot be told from the estimate's own scatter.
MIN_FITTED_BINS = 64  # With fewer, a fitted PSD would follow a signal.
LOUD_SEGMENT = 2.0  # An off-source segment with this many times the usual power in an octave has a glitch.
SMOOTHING = 4.0  # Hz over which the PSD's floor is averaged.
LASTING_SEGMENTS = 100  # That the PSD of a long inspiral is a mean of...
LASTING_DURATIONS = (4, 32)  # ...as far as they then last so many seconds.
LOUDEST_NOISE = 8.0  # Times the PSD. One bin of noise in 3,000 has more.
SKIRT = (3, 7)  # The segments and the bins that share the power of one that is twice as loud.
_USUAL_PSD = 1e-46  # 1/Hz: the unit in which single precision holds it.
LINE_CHANCE = 1e-3  # How often a bin of the floor is taken for a line.
VARIANCE_SLACK = 0.1  # Real noise drifts by about this fraction within a minute.
VARIANCE_SIGMAS = 4  # Scatter allowed on top of that.
FILTERED_AT_ONCE = 2**21  # Samples...
SETTLING = 30  # ...with so many periods of the band's lower edge on each side.
SURVEY_SEGMENT = 2.0  # s: of the spectrum over all frequencies, in which filters are looked for.
EDGE_SCATTER = 0.05  # Of the frequency at which that spectrum shows a filter to cut in.
CLEAR_SNR = 6.0  # Noise alone gives a best fit of less.
MOST_SHIFT = 0.5  # s by which a segment whose PSD is fitted may be moved, to lie within the strain.
MAX_CUT_ENERGY = 0.01  # The share of a burst that may lie outside the pass band without a warning.


class TooShortForEstimate(InputError):
    """The strain has too little good data beside the segment for an estimate of its PSD."""


class Source(Protocol):
    """One detector's strain: a file, an array or a simulation."""

    @property
    def detector(self) -> str: ...
    @property
    def rate(self) -> float: ...
    @property
    def start(self) -> float: ...
    @property
    def duration(self) -> float: ...
    def describe(self) -> str: ...
    def stamp(self) -> object: ...
    def read(self, t0: float, t1: float) -> tuple[NDArray, float]: ...
    def read_all(self) -> tuple[NDArray, float]: ...
    def usable(self, t0: float, t1: float, on_source: bool = False) -> list[tuple[float, float]]: ...
    def warnings(self, t0: float, t1: float, *, zeros: bool = True) -> list[str]: ...


@dataclass(frozen=True)
class Segment:
    """One detector's data in the band. The spectrum's phase puts time zero at the segment's centre.

    A bin that is left out, as are all outside `pass_band`, has an infinite PSD. `holes` have been inpainted.
    `pass_band` is narrower than `filter_band` if the detector or its noise curve covers only part of the band.
    `warnings` say why its PSD was fitted, if the user did not ask for that.
    """

    detector: str
    layout: Layout
    data: NDArray
    psd: NDArray
    psd_origin: str
    other_psds: dict[str, NDArray]  # As defensible as `psd`: they show how much the choice matters.
    pass_band: PassBand = PassBand()  # noqa: RUF009 (a tuple)
    holes: tuple[Hole, ...] = ()
    filter_band: PassBand = PassBand()  # noqa: RUF009 (a tuple)
    surrounding_psd: NDArray | None = None  # That of the noise before and after the segment, if it is not `psd`.
    warnings: tuple[str, ...] = ()
    site: Any = None  # As `roq_network` takes it, for a detector that LAL does not know.

    def with_psd(self, label: str) -> "Segment":
        return replace(self, psd=self.other_psds.get(label, self.psd))

    def inner(self, a: NDArray, b: NDArray) -> float:
        return float(4 / self.layout.duration * np.sum((a * b.conj()).real / self.psd))

    def whiten(self, spectrum: NDArray, response: NDArray | float = 1.0) -> tuple[NDArray, NDArray]:
        """Times, and the analytic signal of `spectrum` after whitening and a filter of the given response.

        In noise that follows the PSD, the real and the imaginary part each have unit variance.
        """
        duration, bins = self.layout.duration, self.layout.bins
        size = 2 ** math.ceil(math.log2(4 * bins[-1]))
        gain = response * np.isfinite(self.psd)
        padded = np.zeros(size, complex)
        if power := np.sum(gain**2):  # A filter may pass only bins that are left out.
            padded[bins] = gain * spectrum / np.sqrt(self.psd * duration / 4 * power)
        padded[1::2] *= -1  # This puts time zero in the middle.
        times = np.arange(-size // 2, size // 2) * (duration / size)
        return times, fft.ifft(padded, norm="forward", overwrite_x=True)


def given_sites(segments: Sequence[Segment]) -> dict[str, Any]:
    """As `roq_network` takes its `detectors`."""
    return {segment.detector: segment.site for segment in segments if segment.site}


def condition(
    source: Source,
    centre: float,
    layout: Layout,
    curve: NoiseCurve | None = None,
    avoid: Sequence[float] = (),
    fits_psd: bool = False,
) -> Segment:
    """The segment about GPS `centre`. Its PSD is `curve`, is fitted, or comes from data away from it and from `avoid`.

    A detector with a lowest frequency of its own is conditioned on its own band, so no noise leaks in from below.
    """
    own = layout.of(source.detector)
    segment = _with_fitted_psd(source, centre, own) if fits_psd else _condition(source, centre, own, curve, avoid)
    return _on_shared_bins(segment, layout)


def lengthened(
    source: Source, short: Segment, centre: float, layout: Layout, earliest: float, curve: NoiseCurve | None
) -> Segment:
    """A longer segment with the PSD of a `short` one. Before GPS `earliest` it has silence, and a taper after that."""
    own = layout.of(source.detector)
    f, half = own.frequencies, own.duration / 2
    latest = min(centre + half + MARGIN, source.start + source.duration)
    samples, first = _read(source, max(centre - half, earliest) - MARGIN, latest, own)
    data = _spectrum(samples, centre - first, source.rate, own, begins=earliest - first)
    with np.errstate(divide="ignore"):
        psd = curve.psd(f) if curve else 1 / np.interp(f, short.layout.frequencies, 1 / short.psd)
    psd = np.where(short.pass_band.holds(f), psd, np.inf)
    if not np.isfinite(psd).any():
        raise InputError(f"{source.detector} has no frequency between {own.low:g} and {own.high:g} Hz; leave it out")
    holes = find_holes(samples, centre - first, source.rate, own, psd)
    data = inpaint(data, psd, own, holes) if holes else data
    long = replace(short, layout=own, data=data, psd=psd, other_psds={}, holes=holes, surrounding_psd=None)
    return _on_shared_bins(long, layout)


def _margin(layout: Layout) -> float:
    return MARGIN if layout.low >= LOW_BAND else max(SETTLING / layout.low, MARGIN)


def _read(source: Source, begin: float, end: float, layout: Layout) -> tuple[NDArray, float]:
    """A stretch that has its MARGIN, with as much of a low band's longer margin as is good."""
    if more := _margin(layout) - MARGIN:
        begin = min([begin, *(a for a, b in source.usable(begin - more, begin + MARGIN) if b > begin)])
        end = max([end, *(b for a, b in source.usable(end - MARGIN, end + more) if a < end)])
    return source.read(begin, end)


def _on_shared_bins(own: Segment, layout: Layout) -> Segment:
    below = (layout.bins.size - own.data.size, 0)
    psd = np.pad(own.psd, below, constant_values=np.inf)
    return replace(
        own,
        layout=layout,
        data=np.pad(own.data, below),
        psd=psd,
        other_psds={label: np.pad(other, below, constant_values=np.inf) for label, other in own.other_psds.items()},
        pass_band=own.filter_band.narrowed(layout.frequencies, np.isfinite(psd)),
        psd_origin=own.psd_origin + (f", from {own.layout.low:g} Hz up" if own.layout.low > layout.low else ""),
    )


def _condition(
    source: Source, centre: float, layout: Layout, curve: NoiseCurve | None, avoid: Sequence[float]
) -> Segment:
    half = layout.duration / 2 + MARGIN
    if curve is None and source.duration < _needed_for_estimate(layout):
        raise _too_short(source, centre, layout)
    samples, first = _read(source, centre - half, centre + half, layout)
    data = _checked_spectrum(source, samples, first, centre, layout)
    psd, origin, others = _psds(source, centre, layout, curve, avoid)
    pass_band = _pass_band(source, centre, layout, curve, [centre, *avoid])
    passed = pass_band.holds(layout.frequencies)
    psd = np.where(passed, psd, np.inf)
    others = {label: np.where(passed, other, np.inf) for label, other in others.items()}
    _check_passed(source, pass_band, np.isfinite(psd))
    holes = _checked_holes(source, samples, first, centre, layout, psd)
    if holes:
        data = inpaint(data, psd, layout, holes)
    return Segment(source.detector, layout, data, psd, origin, others, holes=holes, filter_band=pass_band)


def _with_fitted_psd(source: Source, centre: float, layout: Layout) -> Segment:
    """It needs no strain beyond the segment, which is moved a little if the strain ends within it."""
    half, end = layout.duration / 2, source.start + source.duration
    middle = min(max(centre, source.start + half), end - half)
    if source.duration < layout.duration or abs(middle - centre) > MOST_SHIFT:
        raise InputError(
            f"{source.detector}: the segment about GPS {centre:.3f} reaches outside the strain, which covers "
            f"{source.start:.3f} to {end:.3f}; check the time, or give {layout.duration} s or more, with "
            f"{half - MOST_SHIFT:g} s on each side of it"
        )
    samples, first = _read(source, max(middle - half - MARGIN, source.start), min(middle + half + MARGIN, end), layout)
    data = _checked_spectrum(source, samples, first, middle, layout)
    pass_band = _pass_band(source, centre, layout, None, [])
    passed = pass_band.holds(layout.frequencies)
    _check_passed(source, pass_band, passed)
    if passed.sum() < MIN_FITTED_BINS:
        raise InputError(
            f"{source.detector}: {passed.sum()} frequencies are too few to fit a PSD to; widen {option('band')}, "
            f"or give a curve with {option('psd')} or {option('asd')}"
        )
    window = taper_window(layout, data.size)
    psd = fit_psd(data, layout, passed, window)
    holes = _checked_holes(source, samples, first, middle, layout, psd)
    if holes:
        data = inpaint(data, psd, layout, holes)
        psd = fit_psd(
            data, layout, passed, window * outside(holes, (np.arange(data.size) / data.size - 0.5) * 2 * half)
        )
    shift = centre - middle
    data = data * np.exp(2j * np.pi * layout.frequencies * shift)
    holes = tuple(Hole(begin - shift, end - shift) for begin, end in holes)
    return Segment(source.detector, layout, data, psd, "a fit to this segment", {}, holes=holes, filter_band=pass_band)


def _checked_spectrum(source: Source, samples: NDArray, first: float, centre: float, layout: Layout) -> NDArray:
    size = source.rate * layout.duration
    if abs(size - round(size)) > 1e-3:
        raise InputError(
            f"{source.detector}: {layout.duration} s at {source.rate:.10g} Hz is not a whole number of "
            "samples; resample the strain to a whole number of Hz"
        )
    data = _spectrum(samples, centre - first, source.rate, layout)
    if not data.any():
        raise InputError(f"{source.detector}: the strain is zero about GPS {centre:.3f}; choose another time")
    return data


def _check_passed(source: Source, pass_band: PassBand, is_used: NDArray) -> None:
    if is_used.sum() < 2:
        raise InputError(
            f"{source.detector}: a filter has left only the frequencies {pass_band}; "
            f"put {option('band')} and {option('f0')} there, or give unfiltered strain"
        )


def _checked_holes(
    source: Source, samples: NDArray, first: float, centre: float, layout: Layout, psd: NDArray
) -> tuple[Hole, ...]:
    holes = find_holes(samples, centre - first, source.rate, layout, psd)
    if Hole(-layout.duration / 2, layout.duration / 2) in holes:
        raise InputError(
            f"{source.detector}: a gate covers all the data about GPS {centre:.3f}; give ungated strain, or for a "
            f"simulation without noise give a curve with {option('psd')} or {option('asd')}"
        )
    _check_on(source, centre, layout)
    return holes


def _check_on(source: Source, centre: float, layout: Layout) -> None:
    untapered = layout.duration / 2 - layout.taper
    for begin, end in _silences(source, centre, PSD_SPAN * layout.duration, BARELY_ON):
        if begin <= centre - untapered and centre + untapered <= end:
            raise InputError(
                f"{source.detector}: the strain is all but zero from GPS {begin:.1f} to {end:.1f}; "
                "choose another time, or leave this detector out"
            )


def _psds(
    source: Source, centre: float, layout: Layout, curve: NoiseCurve | None, avoid: Sequence[float]
) -> tuple[NDArray, str, dict[str, NDArray]]:
    """The PSD, where it is from, and the others by their labels."""
    starts, powers = _off_source(source, centre, layout, avoid)
    if curve is not None:
        psd = curve.psd(layout.frequencies)
        if not np.isfinite(psd).any():
            band = f"{layout.low:g} and {layout.high:g} Hz"
            raise InputError(f"{curve.path} has no point between {band}; change {option('band')}")
        enough = len(starts) >= MIN_PSD_SEGMENTS
        others = {"estimated off source": _estimate_psd(starts, powers, layout)} if enough else {}
        return psd, str(curve.path), others
    if len(starts) < MIN_PSD_SEGMENTS:
        raise _too_short(source, centre, layout)
    middle = len(starts) // 2
    halves = {
        "from the earlier half of the data": slice(middle),
        "from the later half of the data": slice(middle, None),
    }
    others = {label: _estimate_psd(starts[part], powers[part], layout) for label, part in halves.items()}
    return _estimate_psd(starts, powers, layout), f"{len(starts)} off-source segments", others


def _needed_for_estimate(layout: Layout) -> float:
    return (MIN_PSD_SEGMENTS + 1) * layout.duration / 2 + 2 * MARGIN


def _too_short(source: Source, centre: float, layout: Layout) -> TooShortForEstimate:
    return TooShortForEstimate(
        f"{source.detector}: too little data for a PSD. It takes {_needed_for_estimate(layout):g} s of unbroken good "
        f"data beside the {layout.duration} s about GPS {centre:.3f}; give longer strain, "
        f"or a curve with {option('psd')} or {option('asd')}"
    )


def _pass_band(
    source: Source, centre: float, layout: Layout, curve: NoiseCurve | None, avoid: Sequence[float]
) -> PassBand:
    """That of the curve, or else of the data away from `avoid`; in either case without the roll-off of decimation."""
    band = PassBand() if curve is None else curve.pass_band
    rolled_off = True  # Most strain is, so only data can show otherwise.
    if spectrum := survey(source, centre, layout, avoid):
        f, psd = spectrum
        rolled_off = is_rolled_off(f, psd, source.rate)
        if curve is None:
            band = find_pass_band(f, psd)
    # The roll-off's edge is known better than it can be measured.
    if rolled_off and band.high > (1 - EDGE_SCATTER) * ROLL_OFF * source.rate:
        return PassBand(band.low, ROLL_OFF * source.rate, is_flat=not band.low)
    return band


def survey(source: Source, centre: float, layout: Layout, avoid: Sequence[float]) -> tuple[NDArray, NDArray] | None:
    """All frequencies and their PSD, from the longest good stretch away from `avoid`. None if that is too short."""
    stretches = clear_stretches(source, centre, PSD_SPAN * layout.duration, avoid, layout.duration / 2)
    begin, end = max(stretches, key=lambda stretch: stretch[1] - stretch[0], default=(0.0, 0.0))
    if end - begin <= SURVEY_SEGMENT:
        return None
    samples, _ = source.read(begin, end)
    size = min(samples.size, round(SURVEY_SEGMENT * source.rate))
    return signal.welch(samples, source.rate, nperseg=size, average="median")


class Level(NamedTuple):
    """A variance of whitened data, and the relative scatter that noise gives it."""

    variance: float
    scatter: float
    frequencies: NDArray | None = None  # If it is not that of the whole band.

    def is_off(self, slack: float = VARIANCE_SLACK) -> bool:
        """Whether it is further from 1 than scatter explains, by more than `slack` in its logarithm."""
        return abs(math.log(self.variance)) > slack + VARIANCE_SIGMAS * self.scatter

    def __str__(self) -> str:
        f = self.frequencies
        where = "" if f is None else f" between {f[0]:.0f} and {f[-1]:.0f} Hz"
        return f"the whitened data has variance {self.variance:.3g}{where}, not 1"


class Whitening(NamedTuple):
    variance: float
    warnings: list[str]


def check_whitening(segment: Segment, fit: NDArray | float = 0.0) -> Whitening:
    """The variance of the whitened data less `fit`, which should be 1, and a warning if it is not."""
    layout = segment.layout
    f = layout.frequencies
    residual = segment.data - fit
    used = np.isfinite(segment.psd)
    live = outside(segment.holes, (np.arange(len(f)) / len(f) - 0.5) * layout.duration)
    taper_power = float(np.mean(live * taper_window(layout, len(f)) ** 2))
    variance = segment.inner(residual, residual) / (2 * used.sum() * taper_power)
    levels = [Level(variance, 1 / math.sqrt(used.sum() * taper_power))]
    # The whole band hides a fault at low frequencies, where bins are few. The median over time keeps
    # whatever the fit leaves of a real burst from counting as one.
    flat = layout.duration - 2 * layout.taper
    for octave in octaves(layout):
        response = np.zeros(len(f))
        response[octave] = used[octave]
        if not response.any():
            continue
        times, white = segment.whiten(residual, response)
        counted = (np.abs(times) < flat / 2) & outside(segment.holes, times)
        if counted.any():
            level = np.median(np.abs(white[counted]) ** 2) / (2 * math.log(2))
            scatter = 1 / (math.log(2) * math.sqrt(response.sum() * counted.mean()))
            levels.append(Level(level, scatter, f[octave]))
    return Whitening(variance, level_warnings(segment.detector, levels))


def level_warnings(detector: str, levels: Sequence[Level]) -> list[str]:
    """A warning about the first of `levels` that is too far from 1, if any is."""
    for level in levels:
        if level.is_off():
            error = "high" if level.variance > 1 else "low"
            return [f"{detector}: {level}. The PSD does not describe this segment, so its SNR may be too {error}."]
    return []


def conditioning_warnings(
    segment: Segment, fit: NDArray, frequencies: tuple[float, float] | None, window: float
) -> list[str]:
    """What a gate or a filter has hidden, of the burst `fit` or of the `frequencies` and `window` searched."""
    found = []
    for hole in segment.holes:
        text = f"a gate is filled by inpainting, from {hole.begin:+.2f} to {hole.end:+.2f} s about the trigger."
        if max(hole.begin, -hole.end) < window + MAX_DELAY:
            text += f" It reaches into {option('window')}, where a burst would seem too weak. Give ungated strain."
        found.append(text)

    band = segment.filter_band
    energy = np.abs(fit) ** 2
    is_burst = segment.inner(fit, fit) > CLEAR_SNR**2
    cut = energy[~band.holds(segment.layout.frequencies)].sum() / energy.sum() if is_burst else 0.0
    filtered = f"a filter's roll-off or stop band is left out, and only the frequencies {band} are used."
    if frequencies is None:  # The model knows the signal's shape, so a band that is left out costs only SNR.
        if not band.is_flat:
            found.append(f"{filtered} If it has ripple or turns the phase, the fit is biased. Give unfiltered strain.")
    elif cut > MAX_CUT_ENERGY:
        found.append(
            f"{filtered} The fit has {cut:.0%} of its energy outside them, so its shape and hrss are "
            "extrapolated. Give unfiltered strain, or strain at a higher rate."
        )
    elif not band.holds(np.array(frequencies)).all():
        if not is_burst:
            found.append(f"{filtered} A burst in the rest of {option('f0')} would be missed.")
        elif not band.is_flat:
            found.append(f"{filtered} The filter may have changed the burst's shape. Give unfiltered strain.")
    return [f"{segment.detector}: {text}" for text in found]


def clear_stretches(
    source: Source, centre: float, span: float, avoid: Sequence[float], clearance: float, on_source: bool = False
) -> list[tuple[float, float]]:
    """Good data within `span` of `centre`, and no nearer than `clearance` to any time in `avoid`."""
    stretches = source.usable(centre - span, centre + span, on_source)
    barred = _silences(source, centre, span, RECOVERED) + [(time - clearance, time + clearance) for time in avoid]
    for begin, end in barred:
        cut = [((a, min(b, begin)), (max(a, end), b)) for a, b in stretches]
        stretches = [(a, b) for pair in cut for a, b in pair if b > a]
    return stretches


def _silences(source: Source, centre: float, span: float, share: float) -> list[tuple[float, float]]:
    stretches = [Stretch(*source.read(a, b)) for a, b in source.usable(centre - span, centre + span)]
    return find_silences(stretches, source.rate, centre, share)


def taper_window(layout: Layout, size: int) -> NDArray:
    return _tukey(size, 2 * layout.taper / layout.duration)


@lru_cache(maxsize=8)
def _tukey(size: int, share: float) -> NDArray:
    return signal.windows.tukey(size, share, sym=False)


@lru_cache(maxsize=8)
def _high_pass(rate: float, layout: Layout) -> tuple[NDArray, NDArray]:
    """The filter, and its gain in the band when it is run forwards and backwards."""
    corner = HIGH_PASS_CORNER * layout.low
    sections = signal.butter(HIGH_PASS_ORDER, corner, "highpass", fs=rate, output="sos")
    below = math.tan(math.pi * corner / rate) / np.tan(np.pi * layout.frequencies / rate)
    return sections, 1 / (1 + below ** (2 * HIGH_PASS_ORDER))


def _spectrum(samples: NDArray, centre: float, rate: float, layout: Layout, begins: float = 0.0) -> NDArray:
    """The band of the segment whose middle is `centre` seconds after the first sample.

    Before `begins`, and beyond the samples, it has silence, and its tapers lie next to that.
    The taper's loss of power is not made up for: a burst in the untapered part has lost none.
    """
    size, margin = round(layout.duration * rate), round(_margin(layout) * rate)
    begin = round(centre * rate - size / 2)
    first, stop = max(begin, round(begins * rate), 0), min(begin + size, samples.size)
    lead = min(first, margin)
    sections, gain = _high_pass(rate, layout)
    settling = round(SETTLING / layout.low * rate)
    tapered = np.zeros(size)
    for low in range(first, stop, FILTERED_AT_ONCE):
        high = min(low + FILTERED_AT_ONCE, stop)
        earliest = max(low - settling, first - lead)
        filtered = signal.sosfiltfilt(sections, samples[earliest : min(high + settling, stop + margin)])
        tapered[low - begin : high - begin] = filtered[low - earliest : high - earliest]
    ends = min(stop - first, 2 * math.ceil(layout.taper * rate) + 2)  # The two tapers, without what lies between.
    window = _tukey(ends, 2 * layout.taper * rate / ends)
    tapered[first - begin :][: ends // 2] *= window[: ends // 2]
    tapered[: stop - begin][ends // 2 - ends :] *= window[ends // 2 :]
    spectrum = fft.rfft(tapered, overwrite_x=True)[layout.bins]
    spectrum /= rate * gain
    spectrum *= np.exp(2j * np.pi * (centre - begin / rate) * layout.frequencies)
    return spectrum


def _off_source(source: Source, centre: float, layout: Layout, avoid: Sequence[float]) -> tuple[NDArray, NDArray]:
    """Start times and periodograms of half-overlapping segments, without those that hold a loud glitch."""
    duration, step = layout.duration, layout.duration / 2
    scale = 2 / (duration * np.mean(taper_window(layout, round(duration * source.rate)) ** 2))
    starts, powers = [], []
    # A margin may reach into the segment on source, since it is filtered and then thrown away.
    for a, b in clear_stretches(source, centre, PSD_SPAN * duration, [centre, *avoid], step - MARGIN):
        count = math.floor((b - a - 2 * MARGIN) / step) - 1
        if count < 1:
            continue
        samples, first = source.read(a, b)
        for start in (a + b - (count + 1) * step) / 2 + step * np.arange(count):
            power = scale * np.abs(_spectrum(samples, start - first + step, source.rate, layout)) ** 2
            if power.all():  # Zeros are a gap that someone has filled.
                starts.append(start - centre)
                powers.append(power)
    if not starts:
        return np.array(starts), np.array(powers)
    relative = powers / np.median(powers, axis=0)
    levels = np.array([relative[:, octave].mean(axis=1) for octave in octaves(layout)])
    quiet = (levels < LOUD_SEGMENT * np.median(levels, axis=1, keepdims=True)).all(axis=0)
    return np.array(starts)[quiet], np.array(powers)[quiet]


def lasting_psd(source: Source, begin: float, end: float, band: Layout) -> NoiseCurve:
    """The mean PSD over many minutes. A chirp or a glitch is in few segments at each frequency, and those are left out.

    Noise's power is exponential, so its mean below c times the PSD is the PSD times 1 - c / (exp(c) - 1).
    """
    duration = int(np.clip((end - begin) // LASTING_SEGMENTS, *LASTING_DURATIONS))
    layout = Layout(duration, band.low - 1 / duration, band.high + 1 / duration, taper=duration / 2)
    scale = 2 / (duration * np.mean(taper_window(layout, round(duration * source.rate)) ** 2))
    centres = np.arange(begin + MARGIN + duration / 2, end - MARGIN - duration / 2, duration / 2)
    powers = np.empty((centres.size, layout.bins.size), np.float32)
    for power, centre in zip(powers, centres, strict=True):
        samples, first = _read(source, centre - duration / 2 - MARGIN, centre + duration / 2 + MARGIN, layout)
        power[:] = scale / _USUAL_PSD * np.abs(_spectrum(samples, centre - first, source.rate, layout)) ** 2
    psd = np.quantile(powers, 0.25, axis=0) / math.log(4 / 3)
    for _ in range(2):
        is_noise = (powers <= LOUDEST_NOISE * psd) & ~ndimage.maximum_filter(powers > 2 * LOUDEST_NOISE * psd, SKIRT)
        is_noise |= ~is_noise.any(axis=0)
        psd = np.mean(powers, axis=0, where=is_noise, dtype=float) / (1 - LOUDEST_NOISE / math.expm1(LOUDEST_NOISE))
    unbiased = _USUAL_PSD * psd * centres.size / (centres.size - 1)  # In 1 / S.
    return NoiseCurve(f"{centres.size} segments along the inspiral", layout.frequencies, unbiased, _in_memory=True)


def octaves(layout: Layout) -> list[slice]:
    count = max(1, round(math.log2(layout.high / layout.low)))
    edges = np.geomspace(layout.bins[0], layout.bins[-1] + 1, count + 1).round().astype(int) - layout.bins[0]
    return [slice(a, b) for a, b in pairwise(edges)]


def _estimate_psd(starts: NDArray, powers: NDArray, layout: Layout) -> NDArray:
    """Welch's mean with its floor smoothed and its lines kept, scaled so that 1/S is unbiased.

    The mean of K independent periodograms overestimates 1/S by K/(K - 1). Its scatter from bin to bin also
    widens the SNR's distribution in noise, which no scaling can undo at the same time. Smoothing does.
    """
    window = taper_window(layout, 1024)
    shifted = np.sum(window * np.roll(window, 512) * (np.arange(1024) < 512)) / np.sum(window**2)
    neighbours = np.sum(np.diff(starts) < 0.75 * layout.duration)
    averages = len(starts) / (1 + 2 * shifted**2 * neighbours / len(starts))
    mean = powers.mean(axis=0)

    width = 2 * round(SMOOTHING * layout.duration / 2) + 1
    floor = ndimage.median_filter(mean, 2 * width + 1, mode="nearest") / special.gammainccinv(averages, 0.5)
    lines = ndimage.binary_dilation(mean > floor * special.gammainccinv(averages, LINE_CHANCE))
    lines[: width // 2] = True  # A one-sided mean would flatten the steep rise at the band's lower edge.
    # Not uniform_filter: its running sum would carry a loud line's rounding error into the floor.
    total, count = (ndimage.convolve1d(x * ~lines, np.ones(width), mode="constant") for x in (mean, 1.0))
    # The taper correlates neighbouring bins, so they are worth less than their number.
    worth = np.mean(window**2) ** 2 / np.mean(window**4)
    independent = averages * np.where(lines, 1, np.maximum(1, worth * count))
    return np.where(lines, mean, total / np.maximum(count, 1)) * independent / (independent - 1)
