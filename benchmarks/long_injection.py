"""Strain of the next generation of detectors, with a long binary in it. LAL makes and projects the signal.

Nothing here shares code with the fit. `tests/network/test_response.py` checks the same projection in the time domain.
"""

import math
from collections.abc import Mapping
from importlib.resources import files

import lal
import lalsimulation
import numpy as np
import scipy.fft
import scipy.interpolate
from numpy.typing import NDArray

APPROXIMANT = lalsimulation.IMRPhenomXAS_NRTidalv2
GPS = 1_400_000_000.0
AFTER = 4  # s of strain follow the merger.
EINSTEIN_TELESCOPE = ("E1", "E2", "E3")
NETWORK = (*EINSTEIN_TELESCOPE, "CE40")
NEUTRON_STARS = {
    "chirp_mass": 1.1968,  # Of 1.4 and 1.35 solar masses.
    "mass_ratio": 1.35 / 1.4,
    "chi_1": 0.02,
    "chi_2": -0.01,
    "lambda_1": 400.0,
    "lambda_2": 500.0,
    "theta_jn": 0.9,
    "phase": 1.0,
    "luminosity_distance": 100.0,
    "ra": 2.0,
    "dec": 0.5,
    "psi": 0.7,
    "time_offset": 0.02,
}


def curve_file(name: str) -> str:
    """bilby's copies of ET-D and of Cosmic Explorer's first design."""
    return str(files("bilby") / "gw/detector/noise_curves" / ("CE_psd.txt" if name == "CE40" else "ET_D_psd.txt"))


def design_psd(name: str, f: NDArray) -> NDArray:
    """Constant below the curve's first frequency."""
    return np.exp(np.interp(np.log(np.maximum(f, 1e-3)), *np.log(np.loadtxt(curve_file(name)).T)))


def lal_detector(name: str) -> lal.Detector:
    if name != "CE40":
        return lal.cached_detector_by_prefix[name]
    site = lal.FrDetector()
    site.vertexLatitudeRadians, site.vertexLongitudeRadians = np.radians([46.0, -125.0])
    site.xArmAzimuthRadians, site.yArmAzimuthRadians = np.radians([190.0, 100.0])  # East of north.
    site.xArmMidpoint = site.yArmMidpoint = 20e3
    return lal.CreateDetector(None, site, lal.LALDETECTORTYPE_IFODIFF)


def polarisations(p: Mapping[str, float], f: NDArray) -> NDArray:
    """Plus and cross. The last frequency that LAL is given lies beyond the merger, since it shifts the time by that."""
    heavier = p["chirp_mass"] * (1 + p["mass_ratio"]) ** 0.2 / p["mass_ratio"] ** 0.6 * lal.MSUN_SI
    tides = lal.CreateDict()
    lalsimulation.SimInspiralWaveformParamsInsertTidalLambda1(tides, p["lambda_1"])
    lalsimulation.SimInspiralWaveformParamsInsertTidalLambda2(tides, p["lambda_2"])
    sequence = lal.CreateREAL8Sequence(f.size + 1)
    sequence.data = np.append(f, 16384.0)
    source = p["phase"], heavier, p["mass_ratio"] * heavier, 0, 0, p["chi_1"], 0, 0, p["chi_2"]
    view = 20.0, p["luminosity_distance"] * 1e6 * lal.PC_SI, p["theta_jn"]
    pair = lalsimulation.SimInspiralChooseFDWaveformSequence(*source, *view, tides, APPROXIMANT, sequence)
    return np.array([each.data.data[:-1] for each in pair])


def times_to_merger(p: Mapping[str, float], f: NDArray) -> NDArray:
    lower, upper = (polarisations(p, f * factor)[0] for factor in (1 - 1e-8, 1 + 1e-8))
    return np.angle(upper * lower.conj()) / (4 * np.pi * 1e-8 * f)


def response(name: str, p: Mapping[str, float], f: NDArray) -> tuple[NDArray, NDArray]:
    """(F₊, F×) and the delay from the Earth's centre, when the binary passes each of a few frequencies."""
    detector, patterns, delays = lal_detector(name), [], []
    for frequency, before in zip(f, times_to_merger(p, f), strict=True):
        when = lal.LIGOTimeGPS(GPS) + p["time_offset"] - before
        angles = p["ra"], p["dec"], p["psi"], lal.GreenwichMeanSiderealTime(when)
        length, x_cos, y_cos, x_plus, y_plus, x_cross, y_cross = lal.ComputeDetAMResponseParts(detector, *angles)
        x, y = (lal.ComputeDetArmTransferFunction(frequency * length / lal.C_SI, cos) for cos in (x_cos, y_cos))
        patterns.append([x * x_plus + y * y_plus, x * x_cross + y * y_cross])
        delays.append(lal.TimeDelayFromEarthCenter(detector.location, p["ra"], p["dec"], when))
    return np.transpose(patterns), np.array(delays)


def spectra(names: tuple[str, ...], p: Mapping[str, float], f: NDArray, start: float) -> dict[str, NDArray]:
    """What each detector sees, in a segment from the GPS time `start`."""
    pair = polarisations(p, f)
    few = np.geomspace(f[0], f[-1], 600)
    found = {}
    for name in names:
        patterns, delays = (scipy.interpolate.CubicSpline(few, each, axis=-1)(f) for each in response(name, p, few))
        arrivals = GPS - start + p["time_offset"] + delays
        found[name] = np.einsum("pf,pf->f", patterns, pair) * np.exp(-2j * np.pi * f * arrivals)
    return found


def network_snr(names: tuple[str, ...], p: Mapping[str, float], band: tuple[float, float]) -> float:
    f = np.geomspace(*band, 300)
    seen = spectra(names, p, f, GPS)
    return math.sqrt(sum(4 * np.trapezoid(np.abs(h) ** 2 / design_psd(name, f), f) for name, h in seen.items()))


def at_snr(names: tuple[str, ...], p: Mapping[str, float], band: tuple[float, float], snr: float) -> dict[str, float]:
    return {**p, "luminosity_distance": p["luminosity_distance"] * network_snr(names, p, band) / snr}


def strain(
    names: tuple[str, ...], p: Mapping[str, float], lowest: float, rate: int, seed: int | None
) -> tuple[dict[str, NDArray], float]:
    """Series that hold the binary from below the `lowest` frequency, and their start. With no seed they lack noise."""
    duration = scipy.fft.next_fast_len(math.ceil(1.1 * times_to_merger(p, np.array([lowest]))[0]) + 16, real=True)
    start = GPS + AFTER - duration
    f = np.fft.rfftfreq(duration * rate, 1 / rate)
    faded = 0.975 * lowest
    first = int(f.searchsorted(faded))
    fade = np.sin(np.pi / 2 * np.minimum((f[first:] - faded) / (0.02 * lowest), 1)) ** 2
    rng = np.random.default_rng(seed)
    series = spectra(names, p, f[first:], start)
    for name, h in series.items():
        spectrum = np.pad(fade * h, (first, 0))
        if seed is not None:
            spectrum += rng.standard_normal(2 * f.size).view(complex) * np.sqrt(design_psd(name, f) * duration / 4)
        series[name] = rate * scipy.fft.irfft(spectrum)
    return series, start
