"""One detector's glitch, as a sum of wavelets."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...data.conditioning import Segment
from ...fitting import records
from ...fitting.posterior import Extent, Reconstruction
from ...fitting.weights import WeightedSegment
from ..wavelets import all_bins, description, subtraction
from ..wavelets.kernels.state import Samples
from .inspiral import Inspiral

VIEW = 0.15  # s on each side of a glitch, in its figure.


class Glitch(NamedTuple):
    """Wavelets in one detector. Their times, and the `segment`'s, count from `centre` seconds after the trigger."""

    centre: float
    segment: Segment  # The data, with the binary in them.
    weighted: WeightedSegment  # The data that were fitted.
    samples: Samples
    log_bayes: float

    @property
    def latest(self) -> NDArray:
        return self.samples.wavelets[-1, : self.samples.shared["count"][-1]]

    @property
    def part(self) -> subtraction.Part:
        return subtraction.Part(self.segment, self.samples)

    def directions(self, inspiral: Inspiral) -> NDArray:
        """The latest wavelets on the inspiral's bins, each scaled by the prior's width of its amplitude."""
        wavelets = self.latest
        norms = np.array([self.segment.inner(h, h) for h in all_bins.shapes(self.segment.layout.frequencies, wavelets)])
        f = inspiral.layout.frequencies
        delayed = all_bins.shapes(f, wavelets) * np.exp(-2j * np.pi * f * (self.centre - inspiral.start))
        return delayed * (wavelets["snr"] / np.sqrt(2 * norms))[:, None]

    def snr_above(self, lowest: float) -> float:
        f = self.segment.layout.frequencies
        mean = self.part.draws(f).mean(axis=0) * (f >= lowest)
        return math.sqrt(self.segment.inner(mean, mean))

    def described(self) -> records.Glitch:
        return description.glitch(self.segment, self.part.draws(self.segment.layout.frequencies), self.centre)

    def beside(self, inspiral: Inspiral, signal: NDArray) -> tuple[Reconstruction, Extent, float]:
        """What to draw: the wavelets over the data less this signal, where to look, and the `centre`."""
        layout = self.segment.layout
        rest = replace(self.segment, data=self.segment.data - inspiral.about(signal, self.centre, layout))
        draws = self.part.draws(layout.frequencies)
        time, _, frequency, bandwidth = (each.median for each in description.shape(rest, draws[::10]))
        extent = Extent(time - VIEW, time + VIEW, frequency, top=frequency + 1.5 * bandwidth, q=8.0)
        return Reconstruction([rest], draws.mean(axis=0)[None], draws[:, None]), extent, self.centre


Glitches = dict[str, Glitch]
