"""Simulated detectors, for the demo and for calibration. LAL makes and projects the signal."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import lal
import lalsimulation
import numpy as np
from numpy.typing import NDArray

from .errors import InputError

RATE = 4096.0
NOISE_CUTOFF = 10.0  # Hz: the design curves say nothing below it.
DESIGN_CURVES = {
    "H1": lalsimulation.SimNoisePSDaLIGOZeroDetHighPower,
    "L1": lalsimulation.SimNoisePSDaLIGOZeroDetHighPower,
    "V1": lalsimulation.SimNoisePSDAdvVirgo,
    "K1": lalsimulation.SimNoisePSDKAGRA,
    "G1": lalsimulation.SimNoisePSDGEOHF,
}
DEMO_GPS = 1400000000.0
DEMO_DETECTORS = ("H1", "L1", "V1")
DEMO_SIGNAL = {
    "f0": 150.0,
    "q": 9.0,
    "hrss": 6e-23,
    "phase": 1.0,
    "ellipticity": 0.6,
    "psi": 0.7,
    "ra": 1.2,
    "dec": 0.9,
    "time_offset": 0.02,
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

    def read(self, t0: float, t1: float) -> tuple[NDArray, float]:
        begin, end = (round((t - self.start) * self.rate) for t in (t0, t1))
        if begin < 0 or end > len(self.samples):
            raise InputError(f"GPS {t0:.3f} to {t1:.3f} is outside the data ({self.describe()})")
        return self.samples[begin:end], self.start + begin / self.rate

    def usable(self, t0: float, t1: float) -> list[tuple[float, float]]:
        begin, end = max(t0, self.start), min(t1, self.start + self.duration)
        return [(begin, end)] if end > begin else []

    def notes(self, t0: float, t1: float) -> list[str]:
        return []


def design_psd(detector: str, f: NDArray) -> NDArray:
    """The detector's design PSD, computed on a coarse grid since it is smooth."""
    grid = np.geomspace(NOISE_CUTOFF, max(f.max(), 2 * NOISE_CUTOFF), 2000)
    return np.interp(f, grid, [DESIGN_CURVES[detector](x) for x in grid], left=0)


def project(detector: str, p: Mapping[str, float], gps: float, start: float, rate: float, size: int) -> NDArray:
    """What `detector` records of the sine-Gaussian `p`, in `size` samples from GPS `start`."""
    eccentricity = math.sqrt(1 - p["ellipticity"] ** 2)
    plus, cross = lalsimulation.SimBurstSineGaussian(p["q"], p["f0"], p["hrss"], eccentricity, p["phase"], 1 / rate)
    cross.data.data *= math.copysign(1, p["ellipticity"])
    for series in (plus, cross):
        series.epoch += lal.LIGOTimeGPS(gps) + p["time_offset"]
    site = lal.cached_detector_by_prefix[detector]
    seen = lalsimulation.SimDetectorStrainREAL8TimeSeries(plus, cross, p["ra"], p["dec"], p["psi"], site)
    strain = lal.CreateREAL8TimeSeries("", lal.LIGOTimeGPS(start), 0, 1 / rate, seen.sampleUnits, size)
    strain.data.data[:] = 0
    lalsimulation.SimAddInjectionREAL8TimeSeries(strain, seen, None)
    return strain.data.data.copy()


def simulate(
    detectors: Sequence[str],
    gps: float,
    injection: Mapping[str, float] | None,
    seed: int,
    duration: int = 64,
    rate: float = RATE,
) -> list[SimulatedStrain]:
    """Gaussian noise at design sensitivity about `gps`, with the injection if there is one."""
    rng = np.random.default_rng(seed)
    size, start = round(duration * rate), float(math.floor(gps - duration / 2))
    f = np.fft.rfftfreq(size, 1 / rate)
    network = []
    for detector in detectors:
        colour = np.sqrt(design_psd(detector, f) * rate / 2)
        samples = np.fft.irfft(np.fft.rfft(rng.standard_normal(size)) * colour, size)
        if injection is not None:
            samples += project(detector, injection, gps, start, rate, size)
        network.append(SimulatedStrain(detector, start, rate, samples))
    return network
