"""Simulated binaries. LAL makes them on an even grid and projects them, so they share no code with the fit."""

import math
from collections.abc import Mapping, Sequence

import lal
import lalsimulation
import numpy as np
from numpy.typing import NDArray

from ...data.simulation import RATE, SimulatedStrain, simulate_noise
from . import prior
from .choices import REFERENCE_FREQUENCY
from .inspiral import frequency_before

EXAMPLE = {
    "chirp_mass": 25.0,
    "mass_ratio": 0.7,
    "chi_1": 0.3,
    "chi_2": -0.1,
    "theta_jn": 0.6,
    "phase": 1.0,
    "luminosity_distance": 1700.0,
    "ra": 1.2,
    "dec": 0.9,
    "psi": 0.7,
    "time_offset": 0.02,
}
LOWEST = 14.0  # Hz, from which a signal fades in, if the strain is long enough for that.
HIGHEST = 4096.0  # Hz. LAL's tidal models shift their time if they are cut off before the merger.


def with_derived(p: Mapping[str, float]) -> dict[str, float]:
    """Aligned parameters, and those of the corner plot that follow from them."""
    z = float(prior.redshift(np.array(p["luminosity_distance"])))
    chi_eff = (p["chi_1"] + p["mass_ratio"] * p["chi_2"]) / (1 + p["mass_ratio"])
    return {**p, "chirp_mass_source": p["chirp_mass"] / (1 + z), "chi_eff": chi_eff, "chi_p": 0.0, "lambda_tilde": 0.0}


def polarisations(p: Mapping[str, float], approximant: str, duration: float, lowest: float) -> NDArray:
    """Plus and cross on the bins of so long a series, with the merger at time zero."""
    q = p["mass_ratio"]
    heavier = p["chirp_mass"] * (1 + q) ** 0.2 / q**0.6 * lal.MSUN_SI
    masses, reference = (heavier, q * heavier), REFERENCE_FREQUENCY
    if "a_1" in p:
        angles = [p[name] for name in ("theta_jn", "phi_jl", "tilt_1", "tilt_2", "phi_12", "a_1", "a_2")]
        inclination, *spins = lalsimulation.SimInspiralTransformPrecessingNewInitialConditions(
            *angles, *masses, reference, p["phase"]
        )
    else:
        inclination, spins = p["theta_jn"], [0.0, 0.0, p["chi_1"], 0.0, 0.0, p["chi_2"]]
    extras = lal.CreateDict()
    lalsimulation.SimInspiralWaveformParamsInsertTidalLambda1(extras, p.get("lambda_1", 0.0))
    lalsimulation.SimInspiralWaveformParamsInsertTidalLambda2(extras, p.get("lambda_2", 0.0))
    lalsimulation.SimInspiralWaveformParamsInsertPhenomXHMThresholdMband(extras, 0.0)
    lalsimulation.SimInspiralWaveformParamsInsertPhenomXPHMThresholdMband(extras, 0.0)
    view = (p["luminosity_distance"] * 1e6 * lal.PC_SI, inclination, p["phase"], 0.0, 0.0, 0.0)
    grid = (1 / duration, min(lowest, reference), HIGHEST, reference)
    pair = lalsimulation.SimInspiralChooseFDWaveform(
        *masses, *spins, *view, *grid, extras, getattr(lalsimulation, approximant)
    )
    f = np.arange(pair[0].data.length) / duration
    fade = np.sin(np.pi / 2 * np.clip((f / lowest - 1) / 0.04, 0, 1)) ** 2
    return np.array([series.data.data * fade for series in pair])


def inject(
    sources: Sequence[SimulatedStrain], p: Mapping[str, float], gps: float, approximant: str = "IMRPhenomXAS"
) -> None:
    """Add a binary to strain that has one start, length and rate."""
    first = sources[0]
    lowest = max(LOWEST, 0.95 * frequency_before(p["chirp_mass"], gps - first.start))
    # On twice the length, what comes before the strain's start does not wrap round into it.
    f = np.fft.rfftfreq(2 * first.samples.size, 1 / first.rate)
    pair = polarisations(p, approximant, 2 * first.duration, lowest)[:, : f.size]
    when = lal.LIGOTimeGPS(gps) + p["time_offset"]
    for source in sources:
        site = lal.cached_detector_by_prefix[source.detector]
        patterns = lal.ComputeDetAMResponse(
            site.response, p["ra"], p["dec"], p["psi"], lal.GreenwichMeanSiderealTime(when)
        )
        arrival = (
            gps - source.start + p["time_offset"] + lal.TimeDelayFromEarthCenter(site.location, p["ra"], p["dec"], when)
        )
        spectrum = patterns @ pair * np.exp(-2j * math.pi * f[: pair.shape[1]] * arrival)
        source.samples[:] += source.rate * np.fft.irfft(spectrum, 2 * source.samples.size)[: source.samples.size]


def simulate(
    detectors: Sequence[str],
    gps: float,
    p: Mapping[str, float] | None,
    seed: int,
    approximant: str = "IMRPhenomXAS",
    before: int = 32,
    after: int = 32,
    rate: float = RATE,
) -> list[SimulatedStrain]:
    """Gaussian noise at design sensitivity for so many seconds on each side of `gps`, with the binary `p`, if any."""
    network = simulate_noise(detectors, gps + (after - before) / 2, seed, before + after, rate)
    if p is not None:
        inject(network, p, gps, approximant)
    return network
