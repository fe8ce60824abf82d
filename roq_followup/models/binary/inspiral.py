"""The stretch of strain that holds an inspiral, and how a signal in it looks in the few seconds about one time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from roq_network.workers import Workers

from ...data.conditioning import MARGIN, Segment, clear_stretches, lengthened, taper_window
from ...data.files import PerDetector
from ...data.layout import MIN_DURATION, SEISMIC_WALL, TAPER, Layout
from ...data.noise_curves import NoiseCurve
from ...errors import InputError
from ...fitting.job import Context

SUN = 4.925491e-6  # The Sun's mass, in seconds.
LONGEST = 256  # s: of a segment, unless the binary is tracked.
SPARE = 1.1  # Spins and the mass ratio make an inspiral up to this much longer than the leading order has it...
EARLY_SPARE = 1.05  # ...or this much, if it lasts longer than LONGEST.
FINEST_PSD = 32  # Frequencies in a Hz, at which a tracked binary's PSD is kept.
BEST_ASD = 2.5e-24  # 1/√Hz: no detector so far has had less noise.
RINGDOWN = 0.25  # s that are left for it, after the latest merger.


def time_to_merger(chirp_mass: Any, f: Any) -> Any:
    return SPARE * 5 / 256 * (chirp_mass * SUN) ** (-5 / 3) * (math.pi * f) ** (-8 / 3)


def frequency_before(chirp_mass: Any, time: Any) -> Any:
    """The inverse of `time_to_merger`."""
    return (time_to_merger(chirp_mass, 1.0) / time) ** (3 / 8)


@dataclass(frozen=True)
class Inspiral:
    """Each detector's long segment. Their time zero is their centre, `centre` seconds after the trigger.

    `room` has the seconds before the earliest merger that each one holds beyond its taper. They were cut for this
    `chirp_mass`.
    """

    segments: Sequence[Segment]
    centre: float
    room: dict[str, float]
    chirp_mass: float

    @property
    def layout(self) -> Layout:
        return self.segments[0].layout

    @property
    def start(self) -> float:
        """In seconds after the trigger."""
        return self.centre - self.layout.duration / 2

    @property
    def span(self) -> "Span":
        step = 1 if self.layout.duration <= LONGEST else self.layout.duration // FINEST_PSD
        psds = {segment.detector: segment.psd[::step].copy() for segment in self.segments}
        return Span(self.layout, self.centre, self.room, self.chirp_mass, self.layout.frequencies[::step].copy(), psds)

    def log_likelihood(self, signals: NDArray) -> float:
        """Σ <s|h> - <h|h> / 2 on all bins, for a row h for each detector."""
        return sum(segment.inner(segment.data - h / 2, h) for segment, h in zip(self.segments, signals, strict=True))

    def from_start(self, spectrum: NDArray) -> NDArray:
        """Move time zero between the segment's centre and its start, either way."""
        return spectrum * (1 - 2 * (self.layout.bins % 2))

    def about(self, spectrum: NDArray, time: float, short: Layout) -> NDArray:
        """A signal on the long bins, as a short segment about this time after the trigger has it."""
        layout = self.layout
        rate = 2 * fft.next_fast_len(math.ceil(max(layout.high, short.high)) + 1)
        padded = np.zeros(rate * layout.duration // 2 + 1, complex)
        padded[layout.bins] = spectrum * np.exp(2j * np.pi * layout.frequencies * (time - self.centre))
        size = rate * short.duration
        series = fft.irfft(padded).take(np.arange(size) - size // 2, mode="wrap")
        return fft.rfft(series * taper_window(short, size))[short.bins] * (-1.0) ** short.bins


class Span(NamedTuple):
    """An `Inspiral` without its data, and with each detector's PSD at the frequencies f."""

    layout: Layout
    centre: float
    room: dict[str, float]
    chirp_mass: float
    f: NDArray
    psds: dict[str, NDArray]

    @property
    def start(self) -> float:
        return self.centre - self.layout.duration / 2

    def raised_from(self, wanted: Layout) -> list[str]:
        """The detectors whose strain is too short to start at the lowest frequency that was wanted."""
        return [name for name in self.room if self.layout.of(name).low > wanted.of(name).low]


def good_seconds(context: Context, most: float) -> dict[str, float]:
    """How long each detector's strain is unbroken before the trigger, up to about so many seconds."""
    before = {}
    for source in context.job.sources:
        stretches = clear_stretches(source, context.gps, most + MIN_DURATION, [], 0.0, on_source=True)
        begin = next((a for a, b in stretches if a <= context.gps <= b), context.gps)
        before[source.detector] = context.gps - begin - MARGIN
    return before


def cut_inspiral(
    context: Context,
    chirp_mass: float,
    window: float,
    lowest: float,
    highest: float,
    longest: float = LONGEST,
    curves: Mapping[str, NoiseCurve] | None = None,
) -> Inspiral:
    """For binaries of this chirp mass or more, from the `lowest` frequency if the strain is long enough for that.

    A detector whose strain is too short starts at the frequency at which the inspiral leaves its taper. The `curves`
    take the place of the job's.
    """
    job, gps = context.job, context.gps
    after = window + RINGDOWN + TAPER
    shortening = EARLY_SPARE / SPARE if min(time_to_merger(chirp_mass, lowest), longest) > LONGEST else 1.0
    needed = shortening * time_to_merger(chirp_mass, lowest) + window + TAPER
    before = {name: min(time, longest - after) for name, time in good_seconds(context, min(needed, longest)).items()}
    for name, time in before.items():
        if time < window + TAPER + 0.1:
            raise InputError(f"{name} has too little good strain before GPS {gps:.3f}; leave it out")
    duration = max(fft.next_fast_len(math.ceil(min(needed, max(before.values())) + after), real=True), MIN_DURATION)
    room = {name: min(time, duration - after) - window - TAPER for name, time in before.items()}
    earliest = {
        name: math.ceil(10 * frequency_before(chirp_mass, time / shortening)) / 10 for name, time in room.items()
    }
    starts = {name: max(job.layout.of(name).low, min(earliest[name], highest / 2)) for name in room}
    if lowest > job.layout.low:  # The caller starts each template at a frequency of its own.
        starts = {name: max(job.layout.of(name).low, min(SEISMIC_WALL, lowest)) for name in room}
    low = min(starts.values())
    # A caller that wants only the lower part of the band still needs some of each detector's own.
    highest = max(highest, min(2 * max(job.layout.of(name).low for name in room), job.layout.high))
    later = tuple(PerDetector(name, start) for name, start in starts.items() if start > low)
    layout = replace(job.layout, duration=duration, low=low, high=highest, lowest=later)
    centre = after - duration / 2
    curves = job.curves if curves is None else curves
    shorts = [_for_inspiral(short, chirp_mass) for short in context.segments]

    def long_segment(d: int) -> Segment:
        name = job.detectors[d]
        return lengthened(job.sources[d], shorts[d], gps + centre, layout, gps - before[name], curves.get(name))

    segments = Workers(job.threads if duration > LONGEST else 1).in_threads(long_segment, range(len(shorts)))
    return Inspiral(segments, centre, room, chirp_mass)


def sensitivity(segment: Segment) -> float:
    """How many times louder a signal is than in any detector so far, if it is louder."""
    return max(BEST_ASD / math.sqrt(segment.psd.min()), 1.0)


def _for_inspiral(short: Segment, chirp_mass: float) -> Segment:
    """The short segment, with a PSD that also covers the noise before it.

    The lightest binary passes the low frequencies before that segment, and a heavier one within it. If the noise
    changes between the two, those frequencies take the higher PSD, so that noise passes for neither binary.
    """
    if short.surrounding_psd is None:
        return short
    layout = short.layout
    is_early = layout.frequencies < frequency_before(chirp_mass, layout.duration / 2)
    return replace(short, psd=np.where(is_early, np.maximum(short.psd, short.surrounding_psd), short.psd))
