"""Are the binaries' posteriors calibrated? Injections from the prior, through the whole command but for its report.

python -m benchmarks.binary_campaigns --out FOLDER

LAL makes each binary on an even grid and projects it, into Gaussian noise at design sensitivity in H1, L1 and V1. The
PSD is estimated from that strain. The glitches' shapes are read from ROQ_BURST_DATA. It ends by drawing a PP plot
into FOLDER.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import lal
import numpy as np

from benchmarks import campaign
from benchmarks import wavelets_injections as bursts
from benchmarks.campaign import Campaigns, Case
from roq_followup import Result
from roq_followup.analysis import analyse
from roq_followup.data.simulation import SimulatedStrain, design_psd
from roq_followup.fitting.job import Job
from roq_followup.fitting.rule_cache import default_folder
from roq_followup.fitting.settings import Settings
from roq_followup.models import BINARY
from roq_followup.models.binary import injection, prior

GPS = 1400000000.0
DETECTORS = ("H1", "L1", "V1")
CHIRP_MASSES = (6, 150)
SNRS = (10, 40)
GOAL = 300  # Effective samples.
GLITCH_EVERY = 5
GLITCH_SNRS = (10, 30)
GLITCH_LEAD = 0.1  # s before the merger, at the most.


def from_prior(settings: Settings, rng: np.random.Generator) -> dict[str, float]:
    """Drawn in the physical parameters, by other means than the sampler's."""
    model: Any = settings.models[0]
    low, high = model.chirp_mass
    heaviest = high * (1 + model.mass_ratio[0]) ** 0.2 / model.mass_ratio[0] ** 0.6
    while True:
        lighter, heavier = np.sort(rng.uniform(0, heaviest, 2))
        chirp_mass = (lighter * heavier) ** 0.6 / (lighter + heavier) ** 0.2
        if low < chirp_mass < high and model.mass_ratio[0] < lighter / heavier < model.mass_ratio[1]:
            break
    p = {"chirp_mass": chirp_mass, "mass_ratio": lighter / heavier}
    for n in (1, 2):
        size, tilt = rng.uniform(0, model.max_spin), math.acos(rng.uniform(-1, 1))
        p |= {f"a_{n}": size, f"tilt_{n}": tilt} if model.precessing else {f"chi_{n}": size * math.cos(tilt)}
        p |= {f"lambda_{n}": rng.uniform(0, model.max_lambda)} if model.tides else {}
    turns = ("phi_12", "phi_jl", "phase", "ra") if model.precessing else ("phase", "ra")
    p |= {name: rng.uniform(0, 2 * math.pi) for name in turns}
    distances = rng.uniform(model.distance[0], model.distance[1], 1000)
    density = prior.distance_density(model)(distances)
    return p | {
        "dec": math.asin(rng.uniform(-1, 1)),
        "theta_jn": math.acos(rng.uniform(-1, 1)),
        "psi": rng.uniform(0, math.pi),
        "luminosity_distance": rng.choice(distances, p=density / density.sum()),
        "time_offset": rng.uniform(-model.window, model.window),
    }


def measure(sources: Sequence[SimulatedStrain], settings: Settings) -> Result:
    return analyse(Job(sources, settings, default_folder(), threads=1), GPS)


def optimal_snr(p: Mapping[str, float], approximant: str, detectors: Sequence[str] = DETECTORS) -> float:
    f = np.arange(4 * 20, 4 * 800) / 4
    pair = injection.polarisations(p, approximant, 4, 15.0)[:, 4 * 20 : 4 * 800]
    angles = p["ra"], p["dec"], p["psi"], lal.GreenwichMeanSiderealTime(GPS)
    squared = 0.0
    for name in detectors:
        h = lal.ComputeDetAMResponse(lal.cached_detector_by_prefix[name].response, *angles) @ pair
        squared += np.sum(np.abs(h) ** 2 / design_psd(name, f))
    return math.sqrt(squared)


def judged(result: Result) -> Case:
    kept = ("glitches", "network_snr", "log_bayes", "effective_samples", "likelihood_error", "calls", "nodes")
    numbers = {name: getattr(result.fits["binary"], name) for name in kept}
    return {"verdict": result.verdict, "warnings": result.warnings, **numbers}


def injected(seed: int) -> Case:
    """From the default prior, among the chirp masses and the SNRs above. The command is told only the time."""
    settings = Settings.from_options(BINARY, {"effective_samples": GOAL, "seed": seed})
    rng = np.random.default_rng([4, seed])
    while True:
        truth = from_prior(settings, rng)
        is_in_range = CHIRP_MASSES[0] < truth["chirp_mass"] < CHIRP_MASSES[1]
        if is_in_range and SNRS[0] < optimal_snr(truth, settings.approximant) < SNRS[1]:
            break
    sources = injection.simulate(DETECTORS, GPS, truth, int(rng.integers(2**31)), settings.approximant)
    true_glitches = [] if seed % GLITCH_EVERY else [add_glitch(sources, truth["time_offset"], rng)]
    result = measure(sources, settings)
    q = truth["mass_ratio"]
    along = [truth[f"a_{n}"] * math.cos(truth[f"tilt_{n}"]) for n in (1, 2)]
    across = [truth[f"a_{n}"] * math.sin(truth[f"tilt_{n}"]) for n in (1, 2)]
    truth["chi_eff"] = (along[0] + q * along[1]) / (1 + q)
    truth["chi_p"] = max(across[0], q * (4 * q + 3) / (4 + 3 * q) * across[1])
    case: Case = judged(result) | {"true_glitches": true_glitches, "truth": truth}
    if "chi_p" in result.samples:  # A fit that finds nothing stays aligned.
        case["levels"] = {name: float(np.mean(result.samples[name] < value)) for name, value in truth.items()}
        case["levels"]["sky area"] = campaign.sky_level(result.products["binary"].sky_map, truth["ra"], truth["dec"])
    return case


def lone_glitch(seed: int) -> Case:
    rng = np.random.default_rng([5, seed])
    sources = injection.simulate(DETECTORS[:2], GPS, None, int(rng.integers(2**31)), before=16, after=16 + 32)
    true_glitches = [add_glitch(sources, 0.0, rng)]
    settings = Settings.from_options(BINARY, {"effective_samples": GOAL, "seed": seed})
    return judged(measure(sources, settings)) | {"true_glitches": true_glitches}


def add_glitch(sources: Sequence[SimulatedStrain], merger: float, rng: np.random.Generator) -> str:
    """One of a real glitch's shape, in any detector, whose name is returned."""
    source = sources[int(rng.integers(len(sources)))]
    time = GPS - source.start + merger - rng.uniform(0, GLITCH_LEAD)
    spectrum = bursts.real_glitch(rng, campaign.DATA) * np.exp(-2j * np.pi * bursts.F * time)
    (scaled,) = bursts.scaled({source.detector: spectrum}, rng.uniform(*GLITCH_SNRS)).values()
    source.samples[:] += source.rate * np.fft.irfft(scaled)
    return source.detector


def campaigns() -> Campaigns:
    return {"binaries": (60, injected), "lone glitches": (50, lone_glitch)}


def main() -> None:
    groups, folder = campaign.run(campaigns, __doc__)
    for name, group in groups.items():
        print(f"{name}: {dict(Counter(case['verdict'] for case in group))}")
        if levels := [case["levels"] for case in group if "levels" in case]:
            print(f"  {campaign.draw_pp(levels, folder / f'{name}.png')}")
        named = sum(case["glitches"] == case["true_glitches"] for case in group)
        warned = sum(bool(case["warnings"]) for case in group)
        print(f"  glitches are named rightly in {named}, and {warned} have a warning")
        for key in ("network_snr", "effective_samples", "likelihood_error", "seconds"):
            least, median, tenth, most = np.quantile([case[key] for case in group], [0, 0.5, 0.9, 1])
            print(f"  {key}: {median:.3g}, from {least:.3g}; the highest tenth from {tenth:.3g} to {most:.3g}")


if __name__ == "__main__":
    main()
