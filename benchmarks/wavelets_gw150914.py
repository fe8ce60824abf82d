"""Injections like GW150914, each mapped as a polarised signal, as the follow-up does, and as an unpolarised one.

python -m benchmarks.wavelets_gw150914 --out FOLDER

ROQ_BURST_DATA names the folder of public strain. The noise is Gaussian, with the PSDs of that event.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from benchmarks import campaign
from benchmarks import wavelets_injections as injections
from benchmarks.campaign import DATA, Campaigns, Case
from benchmarks.timing import table
from benchmarks.wavelets_campaigns import make_model
from benchmarks.wavelets_injections import GPS
from roq_followup.data.strain import open_strain
from roq_followup.fitting.rule_cache import default_folder
from roq_followup.fitting.settings import Settings
from roq_followup.fitting.weights import WeightedSegment
from roq_followup.models import BURST
from roq_followup.models.wavelets.posterior import WaveletSampler
from roq_followup.models.wavelets.problem import Kind
from roq_followup.outputs.sky_map import make_sky_map

DETECTORS = ("H1", "L1")
SNR = 24
DELAYS = (0.006, 0.008)  # s by which H1 follows L1. The event's is 0.007.
GOAL = 300  # Effective samples.
KINDS = {"polarised": Kind.JOINT, "unpolarised": Kind.UNPOLARISED}


def source(rng: np.random.Generator) -> tuple[float, float, dict[str, NDArray]]:
    """The direction and the signals of one that has the event's delay, among binaries that are uniform in volume."""
    while True:
        ra, dec = injections.any_direction(rng)
        psi = rng.uniform(0, math.pi)
        cosine = rng.uniform(-1, 1)
        plus, cross, delays = np.array([injections.patterns_and_delay(name, ra, dec, psi) for name in DETECTORS]).T
        power = np.mean((plus * (1 + cosine**2) / 2) ** 2 + (cross * cosine) ** 2)  # It is at most 1.
        if DELAYS[0] < delays[0] - delays[1] < DELAYS[1] and rng.random() < power**1.5:
            wave = injections.gw150914(math.acos(cosine), rng.uniform(0, 2 * math.pi))
            return ra, dec, injections.project(wave, DETECTORS, ra, dec, psi)


def injection(model: WaveletSampler, event: Mapping[str, WeightedSegment], seed: int) -> Case:
    rng = np.random.default_rng([3, seed])
    noise = []
    for weighted in event.values():
        segment = weighted.segment
        psd = np.where(np.isfinite(segment.psd), segment.psd, 0)
        noise.append(replace(segment, data=injections.gaussian_noise(psd, segment.layout, rng)))
    ra, dec, seen = source(rng)
    segments = injections.added(noise, injections.scaled_in(noise, seen, SNR))
    prepared = {segment.detector: model.prepare(segment, event[segment.detector]) for segment in segments}
    case = {}
    for name, kind in KINDS.items():
        posterior = model.sample(prepared, rng, GOAL, kind=kind)
        sky = make_sky_map(posterior.samples["ra"], posterior.samples["dec"], posterior.detectors, GPS)
        density = sky.density[sky.pixels_at(np.array([ra]), np.array([dec]))[0]]
        case[name] = {"area": sky.area(0.9), "level": campaign.sky_level(sky, ra, dec), "density": float(density)}
    return case


@lru_cache(maxsize=1)
def campaigns() -> Campaigns:
    model, job = make_model(Settings.from_options(BURST, {}), default_folder())
    sources = open_strain(sorted((DATA / "strain" / "GW150914").glob("*5")))
    segments = replace(job, sources=sources).segments([injections.PUBLIC["GW150914"]] * len(sources))
    event = {segment.detector: model.prepare(segment) for segment in segments}
    return {"GW150914": (100, partial(injection, model, event))}


def tables(cases: Sequence[Case]) -> Iterator[str]:
    rows = []
    for name in KINDS:
        areas, levels = (np.array([case[name][key] for case in cases]) for key in ("area", "level"))
        low, median, high = np.percentile(areas, [10, 50, 90])
        held = [np.sum(levels < level) for level in (0.5, 0.9)]
        uniformity = stats.kstest(levels, "uniform").pvalue
        rows.append([name, len(cases), f"{median:,.0f} ({low:,.0f} to {high:,.0f})", *held, f"{uniformity:.2f}"])
    yield table(["fitted as", "cases", "90 % area, deg²", "in the 50 % region", "in the 90 % region", "KS p"], rows)
    gains = [math.log(case["polarised"]["density"] / case["unpolarised"]["density"]) for case in cases]
    gain = f"{np.mean(gains):.3f} ± {stats.sem(gains):.3f}"
    yield f"ln of the polarised map's density at the source over the other's: {gain}"


def main() -> None:
    groups, _ = campaign.run(campaigns, __doc__)
    print(*tables(groups["GW150914"]), sep="\n\n")


if __name__ == "__main__":
    main()
