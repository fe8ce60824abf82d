"""Samples of a signal in some detectors, and the waveforms that they stand for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..data.conditioning import Segment
from .records import Interval

CHECKED_SAMPLES = 100  # Evaluated on all bins beside the best one, to check the quadrature and to be drawn.


@dataclass(frozen=True)
class Posterior:
    """Samples, their evidence against noise, and the diagnostics of the worst parameter.

    Beside the model's own columns, `samples` has ra, dec, time_offset (the burst's geocentric time after the
    trigger), log_likelihood, network_snr, and snr_H1 and so on.

    `waveforms(rows)` gives those samples' signals on all bins, shaped (rows, segments, bins). It must not use the
    quadrature, since it is the check on it.
    """

    segments: Sequence[Segment]
    samples: dict[str, NDArray]
    log_bayes: float
    log_bayes_error: float
    ess: float
    rhat: float
    missed: list[str]  # From `Goal.missed`.
    waveforms: Callable[[NDArray], NDArray]

    @property
    def converged(self) -> bool:
        return not self.missed

    @property
    def detectors(self) -> list[str]:
        return [segment.detector for segment in self.segments]

    @property
    def best(self) -> dict[str, float]:
        """The sample of highest likelihood."""
        row = self.samples["log_likelihood"].argmax()
        return {name: float(column[row]) for name, column in self.samples.items()}

    @property
    def snrs(self) -> dict[str, float]:
        """The median SNR in each detector."""
        return {s.detector: float(np.median(self.samples[f"snr_{s.detector}"])) for s in self.segments}

    def quantiles(self, name: str) -> Interval:
        return Interval.of(self.samples[name])

    def spread(self, count: int) -> NDArray:
        """So many rows, evenly spaced through all the samples."""
        return np.linspace(0, len(self.samples["log_likelihood"]) - 1, count).astype(int)


class Reconstruction(NamedTuple):
    """The data, and waveforms shaped (samples, segments, bins): of the best fit, and of some other samples."""

    segments: Sequence[Segment]
    best: NDArray
    others: NDArray


class Extent(NamedTuple):
    """Where a fit lies: from `begin` to `end` in seconds after the trigger, about `frequency` and below `top` in Hz.

    `q` is the quality factor of the spectrogram that shows it best.
    """

    begin: float
    end: float
    frequency: float
    top: float
    q: float


def reconstruct(fit: Posterior, segments: Sequence[Segment]) -> tuple[Reconstruction, float]:
    """Waveforms of the best sample and some others, and the quadrature's largest error in ln L among them."""
    by_quadrature = fit.samples["log_likelihood"]
    rows = np.array([by_quadrature.argmax(), *fit.spread(CHECKED_SAMPLES)])
    waveforms = fit.waveforms(rows)[:, [fit.detectors.index(segment.detector) for segment in segments]]
    on_all_bins = [
        sum(segment.inner(segment.data - h / 2, h) for segment, h in zip(segments, signals, strict=True))
        for signals in waveforms
    ]
    error = float(np.abs(on_all_bins - by_quadrature[rows]).max())
    return Reconstruction(segments, best=waveforms[0], others=waveforms[1:]), error


def energy_quantiles(x: NDArray, energy: NDArray, shares: ArrayLike) -> NDArray:
    """The times or frequencies x below which a waveform has these shares of its energy."""
    sums = np.cumsum(energy)
    return np.interp(np.multiply(shares, sums[-1]), sums, x)
