"""The wavelets' campaigns: signals from the prior, LAL's bursts, quiet times and blips.

python -m benchmarks.wavelets_campaigns --out FOLDER

Each case is a line of FOLDER/cases.jsonl, and one that is there is not run again. The campaigns take turns, so a run
that is cut short has some of each. It ends by printing the tables of docs/validation.md, and drawing FOLDER/pp.png.
"""

import argparse
import itertools
import json
import multiprocessing
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from benchmarks import wavelets_injections as injections
from benchmarks.followup_calibration import plot
from benchmarks.timing import table
from benchmarks.wavelets_injections import GPS
from roq_followup.fitting.convergence import Goal
from roq_followup.fitting.job import Context, Job
from roq_followup.fitting.rule_cache import default_folder
from roq_followup.fitting.settings import Settings
from roq_followup.models import BURST
from roq_followup.models.wavelets.comparison import WaveletComparison, WaveletFitter
from roq_followup.models.wavelets.posterior import WaveletPosterior, WaveletSampler
from roq_followup.models.wavelets.run import weighted_mean
from roq_followup.outputs.sky_map import make_sky_map

NETWORKS = (("H1", "L1"), ("H1", "L1", "V1"))
SNRS = (20, 50)
BLIP_SNRS = (8, 50)
COINCIDENCE = 0.01  # s between two blips, at the most...
OVERLAP = 0.05  # ...and between a blip and the signal that it overlaps.
# Signals from the prior have these ranges, whose weights are quicker to make. The rest have the defaults.
NARROW = Settings.from_options(BURST, {"f0": (50, 300), "q": (2, 16), "window": 0.1})
GOAL = 200  # Effective samples, for signals from the prior. The rest have quick fits, of 100.
VERDICTS = ("coherent", "partial", "undecided", "glitch", "noise")

Case = dict[str, Any]


def make_model(settings: Settings, cache: Path) -> tuple[WaveletSampler, Job]:
    job = Job(injections.strain(["H1"], {}, 0), settings, cache, threads=1)
    model: Any = settings.decider
    return WaveletSampler(model.prior, Context(job, GPS)), job


def sky_level(posterior: WaveletPosterior, ra: float, dec: float) -> tuple[float, float]:
    """The credible level at which the map first takes in this place, and the area of its 90 % region."""
    sky = make_sky_map(posterior.samples["ra"], posterior.samples["dec"], posterior.detectors, GPS)
    return float(sky.levels()[sky.pixels_at(np.array([ra]), np.array([dec]))[0]]), sky.area(0.9)


def from_prior(model: WaveletSampler, job: Job, seed: int) -> Case:
    """The share of the posterior below each true value, for a signal from the prior in three detectors."""
    rng = np.random.default_rng([0, seed])
    noise = injections.noise_segments(NETWORKS[1], job.layout, rng)
    signals, truth = injections.signal_from_prior(noise, model.prior, rng)
    prepared = {s.detector: model.prepare(replace(s, data=s.data + h)) for s, h in zip(noise, signals, strict=True)}
    posterior = model.sample(prepared, rng, Goal(GOAL))
    wavelets = posterior.wavelets.wavelets
    means = {f"mean_{name}": weighted_mean(wavelets, wavelets[name]) for name in ("time", "f0", "q")}
    columns = posterior.samples | means
    # The count ties, and its place among its equals is drawn at random.
    levels = {
        name: float(np.mean(columns[name] < value) + rng.random() * np.mean(columns[name] == value))
        for name, value in truth.items()
    }
    levels["sky area"], _ = sky_level(posterior, truth["ra"], truth["dec"])
    return {"levels": levels, "snr": posterior.network_snr, "converged": posterior.converged}


def _compare(
    model: WaveletSampler, job: Job, detectors: Sequence[str], spectra: Mapping[str, NDArray], seed: int
) -> tuple[WaveletComparison, Case]:
    """Analyse as the command does, with a PSD that is estimated from the strain."""
    segments = replace(job, sources=injections.strain(detectors, spectra, seed)).segments([GPS] * len(detectors))
    comparison = WaveletFitter(model, seed).compare(segments)
    return comparison, {
        "true_snrs": {detector: injections.snr_in(detector, spectrum) for detector, spectrum in spectra.items()},
        "verdict": comparison.verdict,
        "log_bayes": comparison.network.log_bayes,
        "log_bayes_coherent": comparison.network.log_bayes_coherent,
        "log_bayes_coherent_error": comparison.network.log_bayes_coherent_error,
        "signal_leaves_noise": comparison.signal.fit.leaves_noise,
        "glitches_leave_noise": comparison.glitches_leave_noise,
        "lone_feature": comparison.lone_feature is not None,
        "odd_shape": comparison.odd_shape is not None,
        "converged": comparison.signal.fit.posterior.converged,
    }


def burst(model: WaveletSampler, job: Job, kind: str, snr: int, seed: int) -> Case:
    """One of LAL's bursts from anywhere on the sky. Even seeds have two detectors, and odd ones three."""
    rng = np.random.default_rng([1, list(injections.KINDS).index(kind), snr, seed])
    detectors = NETWORKS[seed % 2]
    ra, dec = injections.any_direction(rng)
    wave = injections.KINDS[kind](rng)
    seen = injections.project(wave, detectors, ra, dec, rng.uniform(0, np.pi))
    spectra = injections.scaled(seen, snr)
    comparison, case = _compare(model, job, detectors, spectra, int(rng.integers(2**31)))
    fit = comparison.signal.fit
    level, area = sky_level(fit.posterior, ra, dec)
    match = injections.match(fit.posterior.segments, spectra, fit.means)
    return case | {"match": match, "level": level, "area": area, "response": injections.response(wave, seen)}


def _blip_in(detector: str, time: float, rng: np.random.Generator) -> NDArray:
    snr = np.exp(rng.uniform(*np.log(BLIP_SNRS)))
    delayed = injections.blip(rng) * np.exp(-2j * np.pi * injections.F * time)
    return injections.scaled({detector: delayed}, snr)[detector]


def blips(model: WaveletSampler, job: Job, count: int, seed: int) -> Case:
    """H1 and L1 with no blip, one in either, or an unrelated one in each."""
    rng = np.random.default_rng([2, count, seed])
    spectra: dict[str, NDArray] = {}
    for n, detector in enumerate(rng.permutation(NETWORKS[0])[:count].tolist()):
        spectra[detector] = _blip_in(detector, n * rng.uniform(-COINCIDENCE, COINCIDENCE), rng)
    return _compare(model, job, NETWORKS[0], spectra, int(rng.integers(2**31)))[1]


def blip_on_binary(model: WaveletSampler, job: Job, seed: int) -> Case:
    """A binary from sources that are uniform in volume, and a blip on top of it in one detector of two or three."""
    rng = np.random.default_rng([3, seed])
    detectors = NETWORKS[seed % 2]
    wave = injections.binary(rng)
    while True:
        ra, dec = injections.any_direction(rng)
        seen = injections.project(wave, detectors, ra, dec, rng.uniform(0, np.pi))
        if rng.random() < injections.response(wave, seen) ** 3:
            break
    spectra = injections.scaled(seen, SNRS[0])
    hit = detectors[rng.integers(len(detectors))]
    spectra[hit] = spectra[hit] + _blip_in(hit, rng.uniform(-OVERLAP, OVERLAP), rng)
    comparison, case = _compare(model, job, detectors, spectra, int(rng.integers(2**31)))
    level, _ = sky_level(comparison.signal.fit.posterior, ra, dec)
    return case | {"level": level, "trusted": comparison.is_explained}


@lru_cache(maxsize=1)
def campaigns() -> dict[str, tuple[int, Callable[[int], Case]]]:
    """Each campaign's size, and its case for a seed."""
    cache = default_folder()
    found: dict[str, tuple[int, Callable[[int], Case]]] = {}
    found["prior"] = (200, partial(from_prior, *make_model(NARROW, cache)))
    model, job = make_model(Settings.from_options(BURST, {}), cache)
    for kind, snr in itertools.product(injections.KINDS, SNRS):
        found[f"{kind}, SNR {snr}"] = (20, partial(burst, model, job, kind, snr))
    for count, name in enumerate(("quiet", "one blip", "two blips")):
        found[name] = (50, partial(blips, model, job, count))
    found["blip on a binary"] = (50, partial(blip_on_binary, model, job))
    return found


def run_case(turn: tuple[str, int]) -> Case:
    name, seed = turn
    _, case_of = campaigns()[name]
    began = time.process_time()
    case = case_of(seed)
    return {"campaign": name, "seed": seed, **case, "seconds": time.process_time() - began}


def read_cases(path: Path) -> list[Case]:
    """A last line that was cut short is left out."""
    return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []


def _verdict_counts(group: Sequence[Case]) -> list[int]:
    return [sum(case["verdict"] == verdict for case in group) for verdict in VERDICTS]


def _burst_row(name: str, group: Sequence[Case]) -> list[Any]:
    """Sources that are uniform in volume come from each direction as often as the cube of the response to it."""
    match, area = (np.median([case[key] for case in group]) for key in ("match", "area"))
    held = [case["level"] < 0.9 for case in group]
    by_volume = np.average(held, weights=[case["response"] ** 3 for case in group])
    return [name, len(group), f"{match:.3f}", f"{area:,.0f}", sum(held), f"{by_volume:.0%}", *_verdict_counts(group)]


def tables(cases: Sequence[Case]) -> Iterator[str]:
    groups: dict[str, list[Case]] = {}
    for case in cases:
        groups.setdefault(case["campaign"], []).append(case)
    bursts = [case for case in cases if "match" in case]
    sets = {name: group for name, group in sorted(groups.items()) if "match" in group[0]}
    for snr in SNRS:
        sets[f"all of SNR {snr}"] = [case for case in bursts if case["campaign"].endswith(f"SNR {snr}")]
    for network in NETWORKS:
        sets[f"all in {' '.join(network)}"] = [case for case in bursts if tuple(case["true_snrs"]) == network]
    heads = ["bursts", "cases", "median match", "median area, deg²", "in the 90 % region", "by volume", *VERDICTS]
    yield table(heads, [_burst_row(name, group) for name, group in sets.items() if group])
    others = {name: group for name, group in sorted(groups.items()) if name not in (*sets, "prior")}
    yield table(["data", "cases", *VERDICTS], [[name, len(g), *_verdict_counts(g)] for name, g in others.items()])
    if overlapped := groups.get("blip on a binary"):
        for trusted in (True, False):
            held = [case["level"] < 0.9 for case in overlapped if case["trusted"] == trusted]
            yield f"blip on a binary, map trusted: {trusted}. The 90 % region holds {sum(held)} of {len(held)}."
    for name, group in sorted(groups.items()):
        unconverged = sum(not case["converged"] for case in group)
        dirty = sum(not (case.get("signal_leaves_noise", True) or case["glitches_leave_noise"]) for case in group)
        seconds = np.mean([case["seconds"] for case in group])
        lone, odd = (sum(case.get(key, False) for case in group) for key in ("lone_feature", "odd_shape"))
        yield (
            f"{name}: {unconverged} not converged, {dirty} not fitted by either model, {lone} with a lone feature, "
            f"{odd} with an odd shape, {seconds:.1f} s each"
        )


def draw_pp(cases: Sequence[Case], path: Path) -> str:
    rows = [case["levels"] for case in cases if case["campaign"] == "prior"]
    levels = np.array([list(row.values()) for row in rows])
    plot(levels, list(rows[0]), NETWORKS[1]).savefig(path, dpi=110)
    p_values = [stats.kstest(column, "uniform").pvalue for column in levels.T]
    return f"{len(rows)} signals from the prior: KS p-values from {min(p_values):.3f} to {max(p_values):.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--minutes", type=float, default=np.inf, help="stop at the first case that ends after so long")
    parser.add_argument("--only", default="", metavar="WORD", help="run the campaigns whose names hold this")
    parser.add_argument("--processes", type=int, help="by default, one for each core")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    path = args.out / "cases.jsonl"
    cases = read_cases(path)
    path.write_text("".join(json.dumps(case) + "\n" for case in cases))
    done = {(case["campaign"], case["seed"]) for case in cases}

    deadline = time.monotonic() + 60 * args.minutes
    planned = sorted((seed / size, name, seed) for name, (size, _) in campaigns().items() for seed in range(size))
    turns = [(name, seed) for _, name, seed in planned if args.only in name and (name, seed) not in done]
    with multiprocessing.get_context("spawn").Pool(args.processes) as pool:
        for case in pool.imap_unordered(run_case, turns):
            cases.append(case)
            with path.open("a") as stream:
                stream.write(json.dumps(case) + "\n")
            if time.monotonic() > deadline:
                break
    print(*tables(cases), sep="\n\n")
    if any(case["campaign"] == "prior" for case in cases):
        print(draw_pp(cases, args.out / "pp.png"))


if __name__ == "__main__":
    main()
