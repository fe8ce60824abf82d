"""Run times of the paper's sampler and of single likelihoods, side by side on one thread."""

import functools
import itertools
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.special

import roq_burst as rb

from . import problem
from .baselines import NumpyLikelihood, NumpyROQ, numpy_chain
from .problem import BOUNDS, DURATION, RATE, SOURCE, TC_RANGE, F, Study

# Fainter signals send many proposals outside the prior, where they are refused without a likelihood call.
SNR = 40
BASELINES = ("tuned", "numpy")
# Each ratio is the first one's time over the second's. All but "numpy" compare like with like.
RATIOS = {
    "numpy_roq": ("numpy", "numpy_roq"),
    "tuned": ("tuned", "roq"),
    "local": ("tuned", "local"),
    "numpy": ("numpy", "roq"),
}
LOCAL_NODES = 16  # Fewer would gain nothing, since the kernels work on so many at a time.
_LOST = 1e-12  # The share of the source's energy that a segment "just enough" for it may lose: the basis's tolerance.
_REPEATS = 15
_POINTS = 200


def _seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def just_enough() -> tuple[int, int]:
    """The least duration and rate, in powers of two, that hold the source at any tc of the prior."""
    reach, alpha = scipy.special.erfcinv(_LOST), SOURCE["alpha"]
    duration = 2 * reach * alpha + TC_RANGE[1] - TC_RANGE[0]
    rate = 2 * (SOURCE["f0"] + reach / (2 * math.pi * alpha))
    return 2 ** math.ceil(math.log2(duration)), 2 ** math.ceil(math.log2(rate))


def _legs(lengths: Sequence[int], seeds: int) -> list[int]:
    """The steps that each seed makes for each length. The seeds share the longest chain, each making one leg of it."""
    return [*lengths[:-1], math.ceil(lengths[-1] / seeds)]


def _seconds_to(chain: Iterator[Any], lengths: Sequence[int]) -> list[float]:
    """The time at which a chain in Python passes each of these lengths."""
    done, passed, began = 0, {}, time.perf_counter()
    for length in sorted(set(lengths)):
        for _ in itertools.islice(chain, length - done):
            pass
        done, passed[length] = length, time.perf_counter() - began
    return [passed[length] for length in lengths]


@functools.cache
def run_times(study: Study, duration: int = DURATION, rate: int = RATE) -> dict[str, Any]:
    """Seconds for a four-parameter chain, as [length][seed] for each likelihood. The likelihoods take turns."""
    f, snr, sizes = np.fft.rfftfreq(duration * rate, 1 / rate), study.snr or SNR, study.sizes
    truth, prior = problem.injection(snr), problem.prior(snr, 4)
    data = rb.sine_gaussian(f, **truth) + problem.white_noise(study.rng("noise"), duration, rate)
    build = functools.partial(
        rb.build_rule, rb.sine_gaussian, f, BOUNDS, study.tolerance, progress=lambda *counts: None
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rb.RuleWarning)  # That it gains little on the short segment is the point.
        rule = study.rule if np.array_equal(f, F) else build()
        local_rule = build(local_nodes=LOCAL_NODES)
    full = rb.FullLikelihood(rb.sine_gaussian, f, data)
    compiled = {"roq": problem.interpolated(rule, data), "local": problem.interpolated(local_rule, data), "tuned": full}
    plain: dict[str, Any] = {
        "numpy": NumpyLikelihood(f, data),
        "numpy_roq": NumpyROQ(rule.nodes, problem.fixed_time_weights(rule, data)),
    }
    start, limits = np.array(list(truth.values())), np.array(list(prior.values()))
    covariance = np.linalg.inv(full.fisher(start) + np.diag(12 / np.ptp(limits, axis=1) ** 2))

    lengths = dict.fromkeys(compiled, sizes.timed_steps)
    lengths |= dict.fromkeys(plain, tuple(steps for steps in sizes.timed_steps if steps <= sizes.numpy_steps))
    sample = functools.partial(rb.metropolis, prior=prior, proposal="fisher", start=truth, burn=0)
    seconds: dict[str, list[Any]] = {name: [] for name in lengths}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rb.ChainWarning)  # These chains are not meant to converge.
        for like in compiled.values():
            sample(like, steps=100, seed=0)  # Compilation is no part of a run.
        for n, name in itertools.product(range(sizes.timed_seeds), lengths):
            seed, legs = study.chain_seed(f"timing {n}"), _legs(lengths[name], sizes.timed_seeds)
            if name in plain:
                taken = _seconds_to(numpy_chain(plain[name], start, covariance, limits, seed), legs)
            else:
                taken = [_seconds(functools.partial(sample, compiled[name], steps=steps, seed=seed)) for steps in legs]
            seconds[name].append(np.multiply(taken, lengths[name]) / legs)
        proposals = study.rng("proposals").multivariate_normal(np.zeros(4), covariance, 10_000)
        proposals += sample(compiled["roq"], steps=len(proposals), seed=0).samples
    return {
        "duration": duration,
        "rate": rate,
        "bins": f.size,
        "nodes": rule.nodes.size,
        "local_parts": len(local_rule.parts),
        "steps": sizes.timed_steps,
        "seconds": {name: np.transpose(rows) for name, rows in seconds.items()},
        "calls_per_step": np.mean((proposals.clip(*limits.T) == proposals).all(axis=1)),
    }


def speed_ups(times: dict[str, Any]) -> dict[str, Any]:
    """Each of RATIOS, taken seed by seed. An entry has their mean, least and most at each length."""
    result = {key: times[key] for key in ("duration", "rate", "bins", "nodes", "steps")}
    for name, (slow_name, fast_name) in RATIOS.items():
        slow = np.array(times["seconds"][slow_name])
        ratios = slow / times["seconds"][fast_name][: len(slow)]
        result[name] = {"mean": ratios.mean(axis=1), "least": ratios.min(axis=1), "most": ratios.max(axis=1)}
    return result


@functools.cache
def unit_costs(study: Study) -> dict[str, float]:
    """Median seconds for one call of each likelihood near the injection, and for each kind of start-up."""
    snr = study.snr or SNR
    data, truth = study.data(snr), np.array(list(problem.injection(snr).values()))
    thetas = truth * study.rng("costs").uniform(0.95, 1.05, (_POINTS, truth.size))
    batch = np.tile(thetas, (20, 1))  # Long enough to hide the cost of calling compiled code from Python.
    roq, tuned = problem.interpolated(study.rule, data), rb.FullLikelihood(rb.sine_gaussian, F, data)
    plain = NumpyLikelihood(F, data)
    work: dict[str, tuple[Callable[[], Any], int]] = {
        "roq": (lambda: roq(batch), len(batch)),
        "tuned": (lambda: tuned(batch), len(batch)),
        "numpy": (lambda: [plain(theta) for theta in thetas], len(thetas)),
        "fixed_time": (lambda: problem.fixed_time_weights(study.rule, data), 1),
        "interpolated": (lambda: problem.interpolated(study.rule, data), 1),
    }
    rounds = [[_seconds(job) / count for job, count in work.values()] for _ in range(_REPEATS)]
    return dict(zip(work, np.median(rounds, axis=0).tolist(), strict=True))
