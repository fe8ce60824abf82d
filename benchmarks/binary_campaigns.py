"""Are the binaries' posteriors calibrated? Injections from the prior, through the whole command but for its report.

python -m benchmarks.binary_campaigns --out FOLDER

LAL makes each binary on an even grid and projects it, into Gaussian noise at design sensitivity in H1, L1 and V1. The
PSD is estimated from that strain. The glitches' shapes are read from ROQ_BURST_DATA. It ends by drawing a PP plot of
each campaign into FOLDER.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from benchmarks import campaign
from benchmarks import wavelets_injections as bursts
from benchmarks.campaign import Campaigns, Case
from roq_followup import Result
from roq_followup.analysis import analyse
from roq_followup.data.simulation import SimulatedStrain
from roq_followup.fitting.job import Job
from roq_followup.fitting.rule_cache import default_folder
from roq_followup.fitting.settings import Settings
from roq_followup.models import BINARY
from roq_followup.models.binary import injection, prior

GPS = 1400000000.0
DETECTORS = ("H1", "L1", "V1")
# The distances give network SNRs of about 8 to 40.
ALIGNED = {"chirp_mass": (12, 60), "mass_ratio": (0.125, 1), "distance": (200, 3500)}
PRECESSING = {"chirp_mass": (25, 60), "mass_ratio": (0.25, 1), "distance": (300, 3500), "precessing": True}
TIDES = {"chirp_mass": (1.188, 1.212), "mass_ratio": (0.5, 1), "distance": (20, 170), "tides": True}
WITH_GLITCH = {"chirp_mass": (20, 45), "mass_ratio": (0.25, 1), "distance": (200, 2200), "effective_samples": 500}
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


def judged(result: Result, truth: Mapping[str, float]) -> Case:
    numbers = result.fits["binary"]
    levels = {name: float(np.mean(numbers.samples[name] < value)) for name, value in truth.items()}
    levels["sky area"] = campaign.sky_level(result.products["binary"].sky_map, truth["ra"], truth["dec"])
    kept = ("glitches", "network_snr", "log_bayes", "effective_samples", "likelihood_error", "calls", "nodes")
    return {"levels": levels, "warnings": result.warnings, **{name: getattr(numbers, name) for name in kept}}


def injected(options: Mapping[str, Any], stream: int, seed: int, has_glitch: bool = False) -> Case:
    settings = Settings.from_options(BINARY, {**options, "seed": seed})
    rng = np.random.default_rng([stream, seed])
    truth = from_prior(settings, rng)
    sources = injection.simulate(DETECTORS, GPS, truth, int(rng.integers(2**31)), settings.approximant)
    true_glitches = [add_glitch(sources, truth["time_offset"], rng)] if has_glitch else []
    return judged(measure(sources, settings), truth) | {"true_glitches": true_glitches}


def add_glitch(sources: Sequence[SimulatedStrain], merger: float, rng: np.random.Generator) -> str:
    """One of a real glitch's shape, in any detector, whose name is returned."""
    source = sources[int(rng.integers(len(sources)))]
    time = GPS - source.start + merger - rng.uniform(0, GLITCH_LEAD)
    spectrum = bursts.real_glitch(rng, campaign.DATA) * np.exp(-2j * np.pi * bursts.F * time)
    (scaled,) = bursts.scaled({source.detector: spectrum}, rng.uniform(*GLITCH_SNRS)).values()
    source.samples[:] += source.rate * np.fft.irfft(scaled)
    return source.detector


def campaigns() -> Campaigns:
    return {
        "aligned": (100, partial(injected, ALIGNED, 0)),
        "precessing": (50, partial(injected, PRECESSING, 1)),
        "tides": (50, partial(injected, TIDES, 2)),
        "glitch fitted": (50, partial(injected, WITH_GLITCH | {"glitches": True}, 3, has_glitch=True)),
        "glitch ignored": (50, partial(injected, WITH_GLITCH, 3, has_glitch=True)),
    }


def main() -> None:
    groups, folder = campaign.run(campaigns, __doc__)
    for name, group in groups.items():
        print(f"{name}: {campaign.draw_pp([case['levels'] for case in group], folder / f'{name}.png')}")
        named = sum(case.get("glitches") == case.get("true_glitches") for case in group)
        warned = sum(any("not noise" in text for text in case["warnings"]) for case in group)
        print(f"  glitches are named rightly in {named}, and {warned} have a warning of what is left")
        for key in ("network_snr", "effective_samples", "likelihood_error", "seconds"):
            least, median, most = np.quantile([case[key] for case in group], [0, 0.5, 1])
            print(f"  {key}: {median:.3g}, from {least:.3g} to {most:.3g}")


if __name__ == "__main__":
    main()
