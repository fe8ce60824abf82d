"""Simulated detector noise, for the demo and for calibration."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

import lalsimulation
import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

RATE = 4096.0
NOISE_CUTOFF = 10.0  # Hz: the design curves say nothing below it.
DESIGN_CURVES = {
    "H1": lalsimulation.SimNoisePSDaLIGOZeroDetHighPower,
    "L1": lalsimulation.SimNoisePSDaLIGOZeroDetHighPower,
    "V1": lalsimulation.SimNoisePSDAdvVirgo,
    "K1": lalsimulation.SimNoisePSDKAGRA,
    "G1": lalsimulation.SimNoisePSDGEOHF,
}


@dataclass(frozen=True)
class SimulatedStrain:
    """Strain in memory, which answers as a file does."""

    detector: str
    start: float
    rate: float
    samples: NDArray

    @property
    def duration(self) -> float:
        return len(self.samples) / self.rate

    def describe(self) -> str:
        return f"{self.detector}: simulated, from GPS {self.start:.0f}, {self.rate:g} Hz, {self.duration:g} s"

    def stamp(self) -> object:
        return hashlib.sha256(self.samples.tobytes()).hexdigest()

    def read(self, t0: float, t1: float) -> tuple[NDArray, float]:
        begin, end = (round((t - self.start) * self.rate) for t in (t0, t1))
        if begin < 0 or end > len(self.samples):
            raise InputError(f"GPS {t0:.3f} to {t1:.3f} is outside the data ({self.describe()})")
        return self.samples[begin:end], self.start + begin / self.rate

    def read_all(self) -> tuple[NDArray, float]:
        return self.samples, self.start

    def usable(self, t0: float, t1: float, on_source: bool = False) -> list[tuple[float, float]]:
        begin, end = max(t0, self.start), min(t1, self.start + self.duration)
        return [(begin, end)] if end > begin else []

    def warnings(self, t0: float, t1: float, *, zeros: bool = True) -> list[str]:
        return []


def design_psd(detector: str, f: NDArray) -> NDArray:
    """The detector's design PSD, computed on a coarse grid since it is smooth."""
    grid = np.geomspace(NOISE_CUTOFF, max(f.max(), 2 * NOISE_CUTOFF), 2000)
    return np.interp(f, grid, [DESIGN_CURVES[detector](x) for x in grid], left=0)


def simulate_noise(
    detectors: Sequence[str],
    gps: float,
    seed: int,
    duration: int = 64,
    rate: float = RATE,
) -> list[SimulatedStrain]:
    """Gaussian noise at design sensitivity about `gps`."""
    rng = np.random.default_rng(seed)
    size, start = round(duration * rate), float(math.floor(gps - duration / 2))
    f = np.fft.rfftfreq(size, 1 / rate)
    network = []
    for detector in detectors:
        colour = np.sqrt(design_psd(detector, f) * rate / 2)
        samples = np.fft.irfft(np.fft.rfft(rng.standard_normal(size)) * colour, size)
        network.append(SimulatedStrain(detector, start, rate, samples))
    return network
