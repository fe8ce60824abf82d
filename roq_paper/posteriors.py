"""The chains behind the tables, the posterior figures, the KS tests and the PP plot."""

import functools
import itertools
import math
import threading
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import roq_burst as rb

from . import problem, published
from .grid import GridPosterior, grid_posterior
from .ks import marginal_tests
from .problem import PRIOR, SNRS, F, Study, injection, prior
from .store import cores

METHODS = {2: ("full", "roq"), 4: ("full", "fixed_time", "interpolated")}  # Where tc is 0, "roq" is the tc = 0 rule.
THIN = 5  # About two autocorrelation times: it saves memory and time, and loses little.
_THREADS = 4  # At most, since each holds a chain's diagnostics in memory.
_BINS = 32
_interrupted = threading.Event()


class Case(NamedTuple):
    """One chain. Cases that differ only in their method share a seed."""

    free: int
    snr: float
    method: str
    stream: str = "tables"


def _listen(done: int, total: int) -> None:
    if _interrupted.is_set():
        raise InterruptedError


def in_parallel(work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """Map over threads, which the sampler leaves free. Ctrl-C reaches the chains through `_listen`."""
    _interrupted.clear()
    with warnings.catch_warnings(), ThreadPoolExecutor(min(cores(), _THREADS)) as pool:
        warnings.simplefilter("ignore", rb.ChainWarning)  # The results record them.
        try:
            return list(pool.map(work, items))
        except BaseException:
            _interrupted.set()
            pool.shutdown(cancel_futures=True)
            raise


def likelihood(study: Study, case: Case) -> Any:
    data = study.data(case.snr, case.free)
    if case.method == "full":
        return rb.FullLikelihood(rb.sine_gaussian, F, data)
    if case.method == "interpolated":
        return problem.interpolated(study.rule, data)
    return problem.fixed_time(study.rule, data, prior(case.snr, case.free))


@functools.cache
def _chain(study: Study, case: Case) -> rb.Chain:
    like, seed = likelihood(study, case), study.chain_seed(f"{case.stream} {case.free} {case.snr:g}")
    options: dict[str, Any] = {"burn": study.sizes.burn, "thin": THIN, "progress": _listen}
    return rb.metropolis(like, prior(case.snr, case.free), study.sizes.steps, seed, **options)


def chains(study: Study, cases: list[Case]) -> list[rb.Chain]:
    """Chains of the default sampler, started from the prior. Each is run once, whoever asks for it.

    The grid posteriors that they will be compared with are made meanwhile.
    """
    problem.paper_rule(study.tolerance)  # Built here, or each thread would hold a training set of its own.
    jobs = [functools.partial(_chain, study, case) for case in cases]
    grids = [functools.partial(reference, study, case.free, case.snr) for case in cases if case.method == "full"]
    return in_parallel(lambda job: job(), [*grids, *jobs])[len(grids) :]


def compared(study: Study, free: int, snr: float) -> dict[str, rb.Chain]:
    """A chain for each method. The full likelihood's takes longest, so the table's are run meanwhile if it is due."""
    cases = [Case(free, snr, method) for method in METHODS[free]]
    if f"table{free // 2}" in study.experiments:
        chains(study, list(dict.fromkeys([*_table_cases(free), *cases])))
    return dict(zip(METHODS[free], chains(study, cases), strict=True))


def _table_cases(free: int) -> list[Case]:
    return [Case(free, snr, method) for method in METHODS[free] for snr in SNRS]


@functools.cache
def reference(study: Study, free: int, snr: float) -> GridPosterior:
    return grid_posterior(F, study.data(snr, free), prior(snr, free))


def _summary(chain: rb.Chain, grid: GridPosterior) -> dict[str, Any]:
    columns = dict(zip(chain.names, chain.samples.T, strict=True))
    if "amplitude" in columns:
        columns["log_amplitude"] = np.log(columns["amplitude"])
    mean, std = {n: x.mean() for n, x in columns.items()}, {n: x.std(ddof=1) for n, x in columns.items()}
    return {
        "mean": mean,
        "std": std,
        "mean_offset": max(abs(mean[n] - grid.mean[n]) / grid.std[n] for n in chain.names),
        "width_offset": max(abs(std[n] / grid.std[n] - 1) for n in chain.names),
        "log_evidence": chain.log_evidence,
        "ess": chain.ess.min(),
        "rhat": chain.rhat.max(),
        "warnings": chain.warnings,
    }


def _digits(errors: NDArray, log_likelihoods: NDArray, data: NDArray) -> dict[str, float]:
    """The digits to which two values of the paper's log L agree. That is -<s-h|s-h> / 2, so it includes <s|s>."""
    data_norm = problem.BIN_WEIGHT * np.vdot(data, data).real
    relative = np.abs(errors / (log_likelihoods - data_norm / 2))
    return {"median": -np.log10(np.median(relative)), "least": -np.log10(relative.max())}


def table(study: Study, free: int) -> dict[str, Any]:
    """At each SNR: each method's moments and their largest offsets from the grid's, the grid's, and the paper's."""
    chains(study, _table_cases(free))
    rows = []
    for snr in SNRS:
        grid, runs = reference(study, free, snr), compared(study, free, snr)
        methods = {method: _summary(chain, grid) for method, chain in runs.items()}
        truth, full = injection(snr, free), likelihood(study, Case(free, snr, "full"))
        samples = runs["full"].samples[:: math.ceil(len(runs["full"].samples) / 1000)]
        thetas = np.column_stack([samples, np.tile(list(truth.values())[free:], (len(samples), 1))])
        for method in METHODS[free][1:]:
            errors = list(map(likelihood(study, Case(free, snr, method)), thetas)) - full(thetas)
            methods[method]["log_likelihood_error"] = np.abs(errors).max()
            methods[method]["digits"] = _digits(errors, full(thetas), study.data(snr, free))
        moments = {"mean": grid.mean, "std": grid.std, "log_evidence": grid.log_evidence}
        row = {"snr": snr, "truth": truth, "prior": prior(snr, free), "methods": methods, "grid": moments}
        rows.append(row | {"paper": published.row(free, snr)})
    return {"steps": study.sizes.steps, "rows": rows}


def histograms(runs: dict[str, rb.Chain]) -> dict[str, Any]:
    """Counts of each chain along every axis and every pair of axes, on shared bins."""
    names, pooled = runs["full"].names, np.vstack([chain.samples for chain in runs.values()])
    low, high = np.quantile(pooled, [0.0005, 0.9995], axis=0)
    margin, (least, most) = (high - low) / 20, np.transpose([runs["full"].settings["prior"][n][:2] for n in names])
    edges = np.linspace(np.maximum(low - margin, least), np.minimum(high + margin, most), _BINS + 1).T
    axes = [*itertools.combinations(range(len(names)), 1), *itertools.combinations(range(len(names)), 2)]
    counts = {
        method: {
            ", ".join(names[i] for i in some): np.histogramdd(chain.samples[:, some], edges[list(some)])[0].astype(int)
            for some in axes
        }
        for method, chain in runs.items()
    }
    return {"edges": dict(zip(names, edges, strict=True)), "counts": counts, "samples": len(runs["full"].samples)}


def _against_full(samples: dict[str, NDArray], free: int) -> dict[str, Any]:
    tests = {m: marginal_tests(samples["full"], samples[m], list(PRIOR)[:free]) for m in METHODS[free][1:]}
    return {"samples": len(samples["full"]), "tests": tests}


def _fisher_samples(like: Any, free: int, snr: float, steps: int, seed: int, thin: int = 1) -> NDArray:
    """A chain of the paper's sampler, started at the injection."""
    options: dict[str, Any] = {"proposal": "fisher", "start": injection(snr, free), "burn": 0, "thin": thin}
    return rb.metropolis(like, prior(snr, free), steps, seed, progress=_listen, **options).samples


def same_seed_tests(study: Study, free: int, snr: float, steps: int, thin: int) -> dict[str, Any]:
    """The paper's sampler, with one start, one proposal and one seed for every likelihood."""

    def run(like: Any) -> NDArray:
        alike = SimpleNamespace(names=like.names, kernel=like.kernel, state=like.state, fisher=likes[0].fisher)
        return _fisher_samples(alike, free, snr, steps, study.chain_seed("ks"), thin)

    likes = [likelihood(study, Case(free, snr, method)) for method in METHODS[free]]
    samples = dict(zip(METHODS[free], in_parallel(run, likes), strict=True))
    return {"steps": steps, "thin": thin, **_against_full(samples, free)}


def _independent_samples(study: Study, free: int, snr: float) -> tuple[dict[str, NDArray], int]:
    """A chain of the default sampler with its own seed for each likelihood, and the steps between its samples."""
    runs = chains(study, [Case(free, snr, m, "tables" if m == "full" else m) for m in METHODS[free]])
    # Samples one autocorrelation time apart are still correlated by about exp(-2).
    stride = math.ceil(2 * max(chain.autocorrelation_time.max() for chain in runs))
    return {method: chain.samples[::stride] for method, chain in zip(METHODS[free], runs, strict=True)}, THIN * stride


def independent_tests(study: Study, free: int, snr: float) -> dict[str, Any]:
    """The default sampler with a seed for each likelihood, thinned until the p-values mean what they say."""
    samples, thin = _independent_samples(study, free, snr)
    return {"steps": study.sizes.steps, "thin": thin, **_against_full(samples, free)}


def _pooled_tests(pairs: list[tuple[NDArray, NDArray]]) -> dict[str, Any]:
    """The quartiles of D and p, over every 1D and 2D marginal of every pair of four-parameter chains."""
    tests = [test for a, b in pairs for test in marginal_tests(a, b, list(PRIOR)).values()]
    quartiles = {key: np.quantile([test[key] for test in tests], [0.25, 0.5, 0.75]) for key in ("statistic", "p")}
    return {"pairs": len(pairs), "samples": len(pairs[0][0]), **quartiles}


def short_chain_tests(study: Study, snr: float) -> dict[str, Any]:
    """The paper's four-parameter test: the tc = 0 rule against the full likelihood, on short chains that differ.

    Its "10^3 point chains" may be so many steps in a row, or so many points drawn from a long chain. We test both.
    """
    points = study.sizes.short_steps
    likes = {method: likelihood(study, Case(4, snr, method)) for method in ("full", "fixed_time")}

    def run_pair(number: int) -> tuple[NDArray, ...]:
        seeds = {method: study.chain_seed(f"ks {method} {number}") for method in likes}
        return tuple(_fisher_samples(like, 4, snr, points, seeds[method]) for method, like in likes.items())

    consecutive = in_parallel(run_pair, range(study.sizes.short_pairs))
    samples, _ = _independent_samples(study, 4, snr)
    starts = range(0, max(len(samples["full"]) - points, 0) + 1, points)
    thinned = [(samples["full"][i : i + points], samples["fixed_time"][i : i + points]) for i in starts]
    return {"thinned": _pooled_tests(thinned), "consecutive": _pooled_tests(consecutive)}


def injection_ranks(study: Study) -> tuple[NDArray, NDArray]:
    """For injections from the prior: the posterior mass below each true value, and each chain's least ESS."""
    rule = problem.default_rule(study.tolerance)

    def run(number: int) -> tuple[NDArray, float]:
        rng = study.rng(f"injection {number}")
        truth = problem.draw(rng, PRIOR, 1)[0]
        like = problem.interpolated(rule, rb.sine_gaussian(F, *truth) + problem.white_noise(rng))
        steps, seed = study.sizes.injection_steps, int(rng.integers(2**32))
        chain = rb.metropolis(like, PRIOR, steps, seed, thin=THIN, progress=_listen)
        return np.mean(chain.samples < truth, axis=0), chain.ess.min()

    ranks, sizes = zip(*in_parallel(run, range(study.sizes.injections)), strict=True)
    return np.array(ranks), np.array(sizes)
