"""The wavelets' campaigns: signals from the prior, LAL's bursts, glitches, and glitches on top of bursts.

python -m benchmarks.wavelets_campaigns --out FOLDER

ROQ_BURST_DATA names the folder of public strain and glitches' shapes. It ends by printing the tables of
docs/validation.md, and drawing FOLDER/pp.png.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks import campaign
from benchmarks import wavelets_injections as injections
from benchmarks.campaign import DATA, Campaigns, Case
from benchmarks.timing import table
from benchmarks.wavelets_injections import GPS
from roq_followup.data.conditioning import Segment
from roq_followup.fitting.job import Context, Job
from roq_followup.fitting.rule_cache import default_folder
from roq_followup.fitting.settings import Settings
from roq_followup.models import BURST
from roq_followup.models.wavelets import findings
from roq_followup.models.wavelets.comparison import WaveletComparison, WaveletFitter
from roq_followup.models.wavelets.posterior import WaveletSampler
from roq_followup.models.wavelets.run import weighted_mean
from roq_followup.outputs.sky_map import make_sky_map

NETWORKS = (("H1", "L1"), ("H1", "L1", "V1"))
POLARISED = ("binary", "ringdown", "cusp", "pulse")
SNR = 20
GLITCH_SNRS = (10, 50)
ARCH_SHARE = 0.15
COINCIDENCE = 0.01  # s between two glitches, at the most...
OVERLAP = 0.05  # ...and between a glitch and the signal that it lies on.
# Signals from the prior have these ranges, whose weights are quicker to make. The rest have the defaults.
NARROW = Settings.from_options(BURST, {"f0": (50, 300), "q": (2, 16), "window": 0.1})
GOAL = 200  # Effective samples, for signals from the prior. Most others have quick fits, of 100.
VERDICTS = ("coherent", "partial", "undecided", "glitch", "noise")


def make_model(settings: Settings, cache: Path) -> tuple[WaveletSampler, Job]:
    job = Job(injections.strain(["H1"], {}, 0), settings, cache, threads=1)
    model: Any = settings.decider
    return WaveletSampler(model.prior, Context(job, GPS)), job


def from_prior(model: WaveletSampler, job: Job, seed: int) -> Case:
    """The share of the posterior below each true value, for a signal from the prior in three detectors."""
    rng = np.random.default_rng([0, seed])
    noise = injections.noise_segments(NETWORKS[1], job.layout, rng)
    signals, truth = injections.signal_from_prior(noise, model.prior, rng)
    prepared = {s.detector: model.prepare(replace(s, data=s.data + h)) for s, h in zip(noise, signals, strict=True)}
    posterior = model.sample(prepared, rng, GOAL)
    wavelets = posterior.wavelets.wavelets
    means = {f"mean_{name}": weighted_mean(wavelets, wavelets[name]) for name in ("time", "f0", "q")}
    columns = posterior.samples | means
    # The count ties, and its place among its equals is drawn at random.
    levels = {
        name: float(np.mean(columns[name] < value) + rng.random() * np.mean(columns[name] == value))
        for name, value in truth.items()
    }
    sky = make_sky_map(columns["ra"], columns["dec"], posterior.detectors, GPS)
    levels["sky area"] = campaign.sky_level(sky, truth["ra"], truth["dec"])
    return {"levels": levels, "snr": posterior.network_snr, "converged": posterior.converged}


def noise(job: Job, detectors: Sequence[str], is_real: bool, rng: np.random.Generator) -> list[Segment]:
    """Real, or Gaussian at design sensitivity. The PSD is estimated from the strain, as the command does."""
    if is_real:
        return injections.real_noise(detectors, job.layout, rng, DATA)
    return replace(job, sources=injections.strain(detectors, {}, int(rng.integers(2**31)))).segments(
        [GPS] * len(detectors)
    )


def glitch(segment: Segment, time: float, rng: np.random.Generator) -> dict[str, NDArray]:
    shape = injections.arch(rng) if rng.random() < ARCH_SHARE else injections.real_glitch(rng, DATA)
    spectra = {segment.detector: shape * np.exp(-2j * np.pi * injections.F * time)}
    return injections.scaled_in([segment], spectra, math.exp(rng.uniform(*np.log(GLITCH_SNRS))))


def compared(
    model: WaveletSampler, segments: Sequence[Segment], seed: int, goal: int | None = None
) -> tuple[WaveletComparison, Case]:
    comparison = WaveletFitter(model, seed).compare(segments, goal)
    return comparison, {
        "detectors": len(segments),
        "verdict": comparison.decision.verdict,
        "glitches": comparison.glitches,
        "trusted": findings.is_trusted(comparison),
        "ambiguous": comparison.decision.other is not None,
        "converged": all(fit.posterior.converged for fit in comparison.fits.values()),
        "table": [[*hypothesis, *entry] for hypothesis, entry in comparison.table.items()],
    }


def burst(
    model: WaveletSampler,
    job: Job,
    kinds: Sequence[str],
    snr: int,
    has_glitch: bool,
    seed: int,
    goal: int | None = None,
) -> Case:
    """One of LAL's bursts, from sources that are uniform in volume.

    The seed's lowest bits choose two or three detectors, Gaussian or real noise, and the kind of burst.
    """
    rng = np.random.default_rng([1, len(kinds), snr, has_glitch, seed])
    detectors, kind = NETWORKS[seed % 2], kinds[seed // 4 % len(kinds)]
    segments = noise(job, detectors, bool(seed // 2 % 2), rng)
    wave = injections.KINDS[kind](rng)
    while True:
        ra, dec = injections.any_direction(rng)
        seen = injections.project(wave, detectors, ra, dec, rng.uniform(0, np.pi))
        if rng.random() < injections.response(wave, seen) ** 3:
            break
    spectra = injections.scaled_in(segments, seen, snr)
    segments = injections.added(segments, spectra)
    glitches = {}
    if has_glitch:
        glitches = glitch(segments[rng.integers(len(segments))], rng.uniform(-OVERLAP, OVERLAP), rng)
    comparison, case = compared(model, injections.added(segments, glitches), seed, goal)
    sky = findings.map_sky(comparison, GPS)
    return case | {
        "kind": kind,
        "true_glitches": list(glitches),
        "match": injections.match(segments, spectra, comparison.signal.means),
        "level": campaign.sky_level(sky, ra, dec),
        "area": sky.area(0.9),
    }


def narrow_burst(model: WaveletSampler, job: Job, seed: int) -> Case:
    """In three detectors, and with the command's effective samples, so that it takes as long as a user's fit."""
    return burst(model, job, ["narrow noise burst"], SNR, False, 2 * seed + 1, job.settings.effective_samples)


def glitches(model: WaveletSampler, job: Job, count: int, seed: int) -> Case:
    """H1 and L1 with no glitch, one in either, or an unrelated one in each."""
    rng = np.random.default_rng([2, count, seed])
    segments = noise(job, NETWORKS[0], bool(seed % 2), rng)
    for n, d in enumerate(rng.permutation(2)[:count]):
        segments = injections.added(segments, glitch(segments[d], n * rng.uniform(-COINCIDENCE, COINCIDENCE), rng))
    return compared(model, segments, seed)[1]


@lru_cache(maxsize=1)
def campaigns() -> Campaigns:
    cache = default_folder()
    given = make_model(Settings.from_options(BURST, {}), cache)
    return {
        "prior": (100, partial(from_prior, *make_model(NARROW, cache))),
        "polarised, SNR 20": (128, partial(burst, *given, POLARISED, SNR, False)),
        "polarised, SNR 50": (32, partial(burst, *given, POLARISED, 50, False)),
        "unpolarised, SNR 20": (40, partial(burst, *given, ("noise burst",), SNR, False)),
        "narrow-band, full length": (20, partial(narrow_burst, *given)),
        "with a glitch on it": (100, partial(burst, *given, POLARISED, SNR, True)),
        "noise alone": (20, partial(glitches, *given, 0)),
        "one glitch": (50, partial(glitches, *given, 1)),
        "two glitches": (20, partial(glitches, *given, 2)),
    }


def _verdict_counts(group: Sequence[Case]) -> list[int]:
    return [sum(case["verdict"] == verdict for case in group) for verdict in VERDICTS]


def _burst_row(name: str, group: Sequence[Case]) -> list[Any]:
    match, area = (np.median([case[key] for case in group]) for key in ("match", "area"))
    right = sum(list(case["glitches"]) == case["true_glitches"] and case["verdict"] != "glitch" for case in group)
    held = sum(case["level"] < 0.9 for case in group)
    return [name, len(group), f"{match:.3f}", f"{area:,.0f}", held, right, *_verdict_counts(group)[:-1]]


def _time_row(name: str, group: Sequence[Case]) -> list[Any]:
    seconds = sorted(case["seconds"] for case in group)
    slowest = seconds[-math.ceil(len(seconds) / 10) :]
    return [name, len(group), f"{np.median(seconds):.1f}", f"{slowest[0]:.1f} to {slowest[-1]:.1f}"]


def tables(groups: Mapping[str, Sequence[Case]]) -> Iterator[str]:
    bursts = {name: group for name, group in groups.items() if "match" in group[0]}
    rows = []
    for name, group in bursts.items():
        for network in NETWORKS:
            if some := [case for case in group if case["detectors"] == len(network)]:
                rows.append(_burst_row(f"{name}, {' '.join(network)}", some))
    heads = ["bursts", "cases", "median match", "median area, deg²", "in the 90 % region", "glitches named rightly"]
    yield table([*heads, *VERDICTS[:-1]], rows)
    others = {name: group for name, group in groups.items() if name not in (*bursts, "prior")}
    yield table(["data", "cases", *VERDICTS], [[name, len(g), *_verdict_counts(g)] for name, g in others.items()])
    for name, group in groups.items():
        unconverged = sum(not case["converged"] for case in group)
        trusted = [case["level"] < 0.9 for case in group if "level" in case and case["trusted"]]
        ambiguous = sum(case.get("ambiguous", False) for case in group)
        yield (
            f"{name}: {unconverged} not converged, {ambiguous} with two accounts, {sum(trusted)} of {len(trusted)} "
            f"trusted maps hold the truth"
        )
    heads = ["campaign", "cases", "median, s", "the slowest tenth, s"]
    yield table(heads, [_time_row(name, group) for name, group in groups.items()])


def main() -> None:
    groups, folder = campaign.run(campaigns, __doc__)
    print(*tables(groups), sep="\n\n")
    if "prior" in groups:
        print(campaign.draw_pp([case["levels"] for case in groups["prior"]], folder / "pp.png"))


if __name__ == "__main__":
    main()
