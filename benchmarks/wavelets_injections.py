"""Simulated bursts for the wavelets' campaigns and tests. LAL makes and projects them, so no code is the fit's."""

import csv
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import lal
import lalsimulation
import numpy as np
from numpy.typing import NDArray

from roq_followup.data.conditioning import Segment, condition
from roq_followup.data.layout import Layout
from roq_followup.data.simulation import SimulatedStrain, design_psd, simulate_noise
from roq_followup.data.strain import open_strain
from roq_followup.judge.residual import judge_residual
from roq_followup.models.wavelets.kernels import constants
from roq_followup.models.wavelets.prior import WaveletPrior
from roq_followup.models.wavelets.problem import MAX_SNR

GPS = 1400000000.0
DURATION = 64
RATE = 4096.0
F = np.fft.rfftfreq(round(DURATION * RATE), 1 / RATE)
IN_BAND = (F >= 20) & (F <= 1024)
MIN_AREA = 0.7  # A noise burst's duration times its bandwidth. LAL refuses less than 2 / π.
# The merger in each 32 s of public strain at 4,096 Hz. The rest serves as real noise.
PUBLIC = {"GW150914": 1126259462.42, "GW170814": 1186741861.53, "GW190521": 1242442967.45}
OFFSETS = (-11.0, -9.5, -8.0, -6.5, -5.0, -3.5, 3.0, 4.5, 9.5, 11.0, 12.5)  # s
QUIET = 0.7  # s on each side.

Polarisations = tuple[NDArray, NDArray]  # Plus and cross on F, about time zero.


def _spectra(series: Sequence[Any]) -> Polarisations:
    plus, cross = (
        np.fft.rfft(each.data.data, round(DURATION * RATE)) * np.exp(-2j * np.pi * F * float(each.epoch))
        for each in series
    )
    return plus, cross


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def binary(rng: np.random.Generator) -> Polarisations:
    """IMRPhenomD, of 60 to 150 solar masses, mass ratios to 3, aligned spins to 0.6, and any inclination."""
    total, ratio = rng.uniform(60, 150) * lal.MSUN_SI, rng.uniform(1, 3)
    first, second = rng.uniform(-0.6, 0.6, 2)
    source = (total * ratio / (1 + ratio), total / (1 + ratio), 0, 0, first, 0, 0, second)
    view = (1e9 * lal.PC_SI, math.acos(rng.uniform(-1, 1)), rng.uniform(0, 2 * math.pi), 0, 0, 0)
    return _spectra(lalsimulation.SimInspiralTD(*source, *view, 1 / RATE, 15, 20, None, lalsimulation.IMRPhenomD))


def gw150914(inclination: float, phase: float) -> Polarisations:
    """IMRPhenomD, of 39 and 32 solar masses as the detectors saw them, with no spins."""
    source = (39 * lal.MSUN_SI, 32 * lal.MSUN_SI, 0, 0, 0, 0, 0, 0)
    view = (1e9 * lal.PC_SI, inclination, phase, 0, 0, 0)
    return _spectra(lalsimulation.SimInspiralTD(*source, *view, 1 / RATE, 15, 20, None, lalsimulation.IMRPhenomD))


def noise_burst(rng: np.random.Generator) -> Polarisations:
    """Unpolarised white noise of 10 to 50 ms and 30 to 150 Hz, centred on 80 to 300 Hz."""
    return _white_noise(rng.uniform(0.01, 0.05), rng.uniform(80, 300), rng.uniform(30, 150), rng)


def narrow_noise_burst(rng: np.random.Generator) -> Polarisations:
    """Likewise, of 25 ms and 40 to 150 Hz about 170 Hz. Its map often has islands whose delays are a cycle apart."""
    return _white_noise(0.025, 170, rng.uniform(40, 150), rng)


def _white_noise(duration: float, centre: float, bandwidth: float, rng: np.random.Generator) -> Polarisations:
    shape = (max(duration, MIN_AREA / bandwidth), centre, bandwidth)
    generator = lal.gsl_rng("mt19937", int(rng.integers(1, 2**31)))
    return _spectra(lalsimulation.GenerateBandAndTimeLimitedWhiteNoiseBurst(*shape, 0, 0, 1e-40, 1 / RATE, generator))


def ringdown(rng: np.random.Generator) -> Polarisations:
    """The (2, 2) mode of a black hole of 50 to 200 solar masses and a spin of up to 0.9."""
    hole = (rng.uniform(50, 200) * lal.MSUN_SI, rng.uniform(0, 0.9), 0.01, 1e9 * lal.PC_SI)
    phase, inclination = rng.uniform(0, 2 * math.pi), math.acos(rng.uniform(-1, 1))
    return _spectra(lalsimulation.SimBlackHoleRingdown(lal.LIGOTimeGPS(0), phase, 1 / RATE, *hole, inclination, 2, 2))


def cusp(rng: np.random.Generator) -> Polarisations:
    """A cosmic string's cusp, cut off at 100 to 1,000 Hz."""
    return _spectra(lalsimulation.GenerateStringCusp(1e-20, _log_uniform(rng, 100, 1000), 1 / RATE))


def pulse(rng: np.random.Generator) -> Polarisations:
    """A Gaussian pulse of 1 to 4 ms."""
    return _spectra(lalsimulation.SimBurstGaussian(_log_uniform(rng, 1e-3, 4e-3), 1e-21, 1 / RATE))


KINDS: dict[str, Callable[[np.random.Generator], Polarisations]] = {
    "binary": binary,
    "noise burst": noise_burst,
    "narrow noise burst": narrow_noise_burst,
    "ringdown": ringdown,
    "cusp": cusp,
    "pulse": pulse,
}


@functools.cache
def _glitch_shapes(data: Path) -> list[dict[str, str]]:
    with (data / "reference" / "glitch_shapes.csv").open(encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def real_glitch(rng: np.random.Generator, data: Path) -> NDArray:
    """One of Bondarescu, Lundgren and Macas's fits to blips, tomtes and koi fish."""
    shapes = _glitch_shapes(data)
    row = shapes[rng.integers(len(shapes))]
    log_f = np.log(np.maximum(F, F[1]) / float(row["f0"]))
    return np.exp(-0.5 * float(row["gbw"]) * log_f**2 + 1j * float(row["phase"]))


def arch(rng: np.random.Generator) -> NDArray:
    """Scattered light: the frequency rises to 30 to 60 Hz and falls again, as half a sine of 0.8 to 1.5 s."""
    top, length = rng.uniform(30, 60), rng.uniform(0.8, 1.5)
    angle = np.pi * np.clip(np.fft.fftfreq(round(DURATION * RATE), 1 / DURATION) / length, -0.5, 0.5)
    return np.fft.rfft(np.cos(angle) ** 2 * np.sin(2 * top * length * np.sin(angle) + rng.uniform(0, 2 * math.pi)))


def real_noise(detectors: Sequence[str], layout: Layout, rng: np.random.Generator, data: Path) -> list[Segment]:
    """Public strain some seconds from a merger, at another time in each detector, and with no glitch of its own."""
    event = "GW170814" if "V1" in detectors else str(rng.choice(list(PUBLIC)))
    sources = open_strain([next((data / "strain" / event).glob(f"*{name}*5")) for name in detectors])
    segments = []
    for source in sources:
        times = PUBLIC[event] + rng.permutation(OFFSETS)
        tried = (condition(source, time, layout, avoid=[PUBLIC[event]]) for time in times)
        segments.append(next(each for each in tried if judge_residual(each, 0 * each.data, QUIET).is_noise))
    return segments


def on_bins(segment: Segment, spectrum: NDArray) -> NDArray:
    return spectrum[np.round(segment.layout.frequencies * DURATION).astype(int)]


def scaled_in(segments: Sequence[Segment], spectra: Mapping[str, NDArray], snr: float) -> dict[str, NDArray]:
    """To this network SNR, under the segments' PSDs."""
    parts = [(s, on_bins(s, spectra[s.detector])) for s in segments if s.detector in spectra]
    now = math.sqrt(sum(segment.inner(h, h) for segment, h in parts))
    return {detector: spectrum * snr / now for detector, spectrum in spectra.items()}


def added(segments: Sequence[Segment], spectra: Mapping[str, NDArray]) -> list[Segment]:
    return [replace(s, data=s.data + on_bins(s, spectra[s.detector])) if s.detector in spectra else s for s in segments]


def patterns_and_delay(detector: str, ra: float, dec: float, psi: float) -> tuple[float, float, float]:
    site, time = lal.cached_detector_by_prefix[detector], lal.LIGOTimeGPS(GPS)
    plus, cross = lal.ComputeDetAMResponse(site.response, ra, dec, psi, lal.GreenwichMeanSiderealTime(time))
    return plus, cross, lal.TimeDelayFromEarthCenter(site.location, ra, dec, time)


def any_direction(rng: np.random.Generator) -> tuple[float, float]:
    return rng.uniform(0, 2 * math.pi), math.asin(rng.uniform(-1, 1))


def project(wave: Polarisations, detectors: Sequence[str], ra: float, dec: float, psi: float) -> dict[str, NDArray]:
    seen = {}
    for detector in detectors:
        plus, cross, delay = patterns_and_delay(detector, ra, dec, psi)
        seen[detector] = (plus * wave[0] + cross * wave[1]) * np.exp(-2j * np.pi * F * delay)
    return seen


def snr_in(detector: str, spectrum: NDArray) -> float:
    return math.sqrt(4 / DURATION * np.sum(np.abs(spectrum[IN_BAND]) ** 2 / design_psd(detector, F[IN_BAND])))


def response(wave: Polarisations, seen: Mapping[str, NDArray]) -> float:
    """The network's SNR, over what it would be if each detector heard all of both polarisations."""
    heard = [snr_in(detector, spectrum) for detector, spectrum in seen.items()]
    whole = [snr_in(detector, part) for detector in seen for part in wave]
    return math.hypot(*heard) / math.hypot(*whole)


def scaled(spectra: Mapping[str, NDArray], snr: float) -> dict[str, NDArray]:
    """To this network SNR."""
    now = math.hypot(*(snr_in(detector, spectrum) for detector, spectrum in spectra.items()))
    return {detector: spectrum * snr / now for detector, spectrum in spectra.items()}


def strain(detectors: Sequence[str], spectra: Mapping[str, NDArray], seed: int) -> list[SimulatedStrain]:
    """Gaussian noise at design sensitivity, with these spectra added about GPS."""
    network = simulate_noise(detectors, GPS, seed, DURATION, RATE)
    for source in network:
        if source.detector in spectra:
            delayed = spectra[source.detector] * np.exp(-2j * np.pi * F * (GPS - source.start))
            source.samples[:] += RATE * np.fft.irfft(delayed)
    return network


def match(segments: Sequence[Segment], spectra: Mapping[str, NDArray], fits: Mapping[str, NDArray]) -> float:
    """The network's <h|fit> / √(<h|h> <fit|fit>), with nothing maximised."""
    sums = np.zeros(3)
    for segment in segments:
        h = on_bins(segment, spectra[segment.detector])
        fit = fits[segment.detector]
        sums += segment.inner(h, fit), segment.inner(h, h), segment.inner(fit, fit)
    return float(sums[0] / math.sqrt(sums[1] * sums[2]))


def noise_segments(detectors: Sequence[str], layout: Layout, rng: np.random.Generator) -> list[Segment]:
    """Noise that is exactly what the likelihood takes it for."""
    segments = []
    for detector in detectors:
        psd = design_psd(detector, layout.frequencies)
        segments.append(Segment(detector, layout, gaussian_noise(psd, layout, rng), psd, "design", {}))
    return segments


def gaussian_noise(psd: NDArray, layout: Layout, rng: np.random.Generator) -> NDArray:
    return rng.standard_normal(2 * psd.size).view(complex) * np.sqrt(psd * layout.duration / 4)


class Source(NamedTuple):
    """A direction and polarisation: each detector's responses to the two modes, and its delay after the first."""

    parameters: dict[str, float]
    responses: NDArray
    delays: NDArray


def sensitivity_shares(segments: Sequence[Segment], prior: WaveletPrior) -> NDArray:
    """Each detector's share of the mean of 1 / S, over frequencies that are log-uniform in the range of f0."""
    f = np.geomspace(*prior.f0, 200)
    means = np.array([np.interp(f, segment.layout.frequencies, 1 / segment.psd).mean() for segment in segments])
    return means / means.sum()


def source_from_prior(
    segments: Sequence[Segment], prior: WaveletPrior, rng: np.random.Generator, polarised: bool = True
) -> Source:
    shares = sensitivity_shares(segments, prior)
    while True:
        ra, dec = any_direction(rng)
        psi, ellipticity = rng.uniform(0, math.pi / 2), rng.uniform(-1, 1)
        eta = 0.0 if polarised else rng.uniform(0, 1)
        plus, cross, delays = np.array([patterns_and_delay(s.detector, ra, dec, psi) for s in segments]).T
        modes = [plus + 1j * ellipticity * cross, eta * (1j * ellipticity * plus + cross)]
        responses = np.column_stack(modes) / math.hypot(1, ellipticity)
        power = shares @ np.sum(np.abs(responses) ** 2, axis=1) / (1 + eta**2)  # It is at most 1.
        if rng.random() < power ** (constants.SKY_INDEX / 2):
            parameters = {"ra": ra, "dec": dec, "psi": psi, "ellipticity": ellipticity}
            parameters |= {} if polarised else {"eta": eta}
            return Source(parameters, responses, delays - delays[0])


def wavelets_from_prior(prior: WaveletPrior, count: int, rng: np.random.Generator) -> dict[str, NDArray]:
    power = 1 - constants.SNR_INDEX
    return {
        "time": rng.uniform(-prior.window, prior.window, count),
        "f0": prior.f0[0] * (prior.f0[1] / prior.f0[0]) ** rng.random(count),
        "q": prior.q[0] * (prior.q[1] / prior.q[0]) ** rng.random(count),
        "snr": rng.uniform(MAX_SNR**power, constants.MIN_SNR**power, count) ** (1 / power),
    }


def signal_from_prior(
    segments: Sequence[Segment], prior: WaveletPrior, rng: np.random.Generator
) -> tuple[NDArray, dict[str, float]]:
    """A sum of wavelets in each detector, and its true values under the names that the samples have."""
    chances = constants.COUNT_RATIO ** np.arange(prior.max_count)
    count = 1 + rng.choice(prior.max_count, p=chances / chances.sum())
    source = source_from_prior(segments, prior, rng)
    wavelets = wavelets_from_prior(prior, count, rng)
    f = segments[0].layout.frequencies
    signals = np.zeros((len(segments), f.size), complex)
    for time, f0, q, snr in zip(*wavelets.values(), strict=True):
        shape = np.exp(-0.5 * (q * (f - f0) / f0) ** 2 - 2j * np.pi * f * time)
        norm = np.sum(np.abs(source.responses) ** 2, axis=1) @ [s.inner(shape, shape) for s in segments]
        amplitudes = source.responses @ rng.standard_normal(4).view(complex) * snr / math.sqrt(2 * norm)
        signals += amplitudes[:, None] * shape * np.exp(-2j * np.pi * f * source.delays[:, None])
    snrs = {f"snr_{s.detector}": math.sqrt(s.inner(h, h)) for s, h in zip(segments, signals, strict=True)}
    delays = {f"delay_{s.detector}": delay for s, delay in zip(segments[1:], source.delays[1:], strict=True)}
    means = {f"mean_{name}": np.average(wavelets[name], weights=wavelets["snr"] ** 2) for name in ("time", "f0", "q")}
    return signals, {"count": count, **source.parameters, **snrs, **delays, **means}
