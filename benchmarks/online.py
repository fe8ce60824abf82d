"""Likelihood calls, sampler steps and start-up, compared with NumPy, bilby and our own kernel on all bins."""

import runpy
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np

import roq_burst as rb
from benchmarks.timing import agree, faster, ratio_table, row, side_by_side
from roq_paper import problem, timing
from roq_paper.baselines import NumpyLikelihood

ROOT = Path(__file__).resolve().parent.parent
SNR = 40  # So that few proposals leave the prior: those cost no likelihood.
STEPS = 2_000_000
CALLS = 2000
# For each node: 14 in each of two exponentials, 5 around them, 8 in the spline in tc, and 1 in the sum.
MULTIPLICATIONS = 42
NUMPY = "one call of a plain NumPy likelihood"
LIMIT = "the processor's limit"
TUNED = "a step with our kernel on all bins"


def stepper(like: Any, steps: int, thin: int = 1, module: Any = rb) -> Callable[[], rb.Chain]:
    """A whole call of the paper's sampler, from the injection."""
    start = problem.injection(SNR)
    return lambda: module.metropolis(like, problem.PRIOR, steps, 1, start=start, proposal="fisher", burn=0, thin=thin)


def _time_of_a_multiplication() -> float:
    """At the processor's limit on one core, which a large matrix product all but reaches."""
    import threadpoolctl

    matrix = np.random.default_rng(0).random((1024, 1024))
    with threadpoolctl.threadpool_limits(1):
        return side_by_side(lambda: matrix @ matrix, rounds=20)[0] / 1024**3


def _paper_rows(like: rb.ROQLikelihood, data: Any) -> tuple[list[dict], float]:
    rule, plain = problem.default_rule(), NumpyLikelihood(problem.F, data)
    quadratic = rb.ROQLikelihood(rule, data, 1.0, problem.TC_RANGE, norm="quadrature")
    full = rb.FullLikelihood(rb.sine_gaussian, problem.F, data)
    local_rule = rb.build_rule(rb.sine_gaussian, problem.F, problem.BOUNDS, local_nodes=timing.LOCAL_NODES)
    local = rb.ROQLikelihood(local_rule, data, 1.0, problem.TC_RANGE)
    points = list(stepper(like, CALLS)().samples)
    for other in (like, quadratic, local, full):
        agree("log L on the paper's problem", other(points), [plain(point) for point in points], 1e-3)
    batch = np.tile(points, (50, 1))
    jobs = {
        (lambda: [plain(point) for point in points]): CALLS,
        stepper(like, STEPS): STEPS,
        stepper(quadratic, STEPS): STEPS,
        stepper(local, STEPS): STEPS,
        stepper(full, STEPS // 4): STEPS // 4,
        (lambda: [like(point) for point in points]): CALLS,
        (lambda: rb.ROQLikelihood(rule, data, 1.0, problem.TC_RANGE)): 1,
        (lambda: like(batch)): len(batch),
    }
    costs = np.divide(side_by_side(*jobs, rounds=9), list(jobs.values()))
    numpy, closed, summed, in_parts, all_bins, call, start_up, kernel = costs
    limit = MULTIPLICATIONS * rule.nodes.size * _time_of_a_multiplication()
    worth = start_up / numpy
    rows = [
        faster("A step, closed-form norm", NUMPY, closed, numpy),
        faster("A step, closed-form norm", TUNED, closed, all_bins),
        faster("A step, quadratic rule", TUNED, summed, all_bins),
        faster(f"A step, closed-form norm, local rule of {len(local_rule.parts)} parts", TUNED, in_parts, all_bins),
        row("A step, closed-form norm", LIMIT, closed, limit, f"{closed / limit:.1f}× the limit"),
        row("The likelihood within that step", LIMIT, kernel, limit, f"{kernel / limit:.1f}× the limit"),
        faster("One call from Python", NUMPY, call, numpy),
        row("Start-up, tc in ±2 s", NUMPY, start_up, numpy, f"{worth:.0f} evaluations"),
    ]
    scatter = np.linalg.cholesky(np.linalg.inv(like.fisher(list(problem.injection(SNR).values()))))
    proposals = stepper(like, STEPS)().samples + np.random.default_rng(0).normal(size=(STEPS, 4)) @ scatter.T
    low, high = np.transpose(list(problem.PRIOR.values()))
    return rows, float(((proposals < low) | (proposals > high)).any(axis=1).mean())


def own_model(f: Any, alpha: float, f0: float) -> Any:
    width = 2 * (np.pi * alpha) ** 2
    return 1j * alpha * np.sqrt(np.pi / 2) * np.exp(-width * (f - f0) ** 2) * np.expm1(-4 * width * f0 * f)


def _own_models(like: rb.ROQLikelihood, data: Any) -> list[dict]:
    rows, thetas = [], stepper(like, CALLS)().samples
    for kind, model, steps in (("`@njit`", numba.njit(own_model), STEPS // 4), ("plain", own_model, STEPS // 40)):
        own = rb.ROQLikelihood(rb.build_rule(model, problem.F, problem.BOUNDS), data, 1.0, problem.TC_RANGE)
        agree("log L of one's own model", own(thetas), like(thetas), 1e-3)
        ours, built_in = np.divide(side_by_side(stepper(own, steps), stepper(like, STEPS)), (steps, STEPS))
        work = f"A step, the model as your own {kind} NumPy code"
        rows.append(row(work, "the built-in model", ours, built_in, f"{ours / built_in:.0f}× slower"))
    return rows


def _threads(like: rb.ROQLikelihood) -> dict:
    def chains(threads: int) -> rb.Chain:
        return rb.metropolis(like, problem.PRIOR, 200_000, 1, chains=2, threads=threads)

    agree("chains on threads", chains(2).samples, chains(1).samples, 0)
    two, one = side_by_side(lambda: chains(2), lambda: chains(1), rounds=15)
    return faster("Two chains on two threads", "one after the other", two, one)


def _second_process(like: rb.ROQLikelihood, data: Any) -> dict:
    code = """import sys, numpy as np, roq_burst as rb
like = rb.ROQLikelihood(rb.load_rule(sys.argv[1] + "/rule.npz"), np.load(sys.argv[1] + "/data.npy"), 1.0, (-2, 2))
print(like([1, 0.25, 0.1, 30]))"""
    with tempfile.TemporaryDirectory() as folder:
        problem.default_rule().save(Path(folder, "rule.npz"))
        np.save(Path(folder, "data.npy"), data)

        def python(source: str) -> bytes:
            return subprocess.check_output([sys.executable, "-c", source, folder], cwd=ROOT)

        agree("a second process", float(python(code)), like([1, 0.25, 0.1, 30]), 0)
        ours, bare = side_by_side(lambda: python(code), lambda: python("import numba, scipy.linalg"))
    work, compared_with = "A new process, to its first likelihood", "`import numba, scipy.linalg`"
    return row(work, compared_with, ours, bare, f"{ours - bare:.2f} s more")


def _bilby() -> dict:
    example = runpy.run_path(str(ROOT / "examples" / "bilby_roq.py"))
    example["bilby"].core.utils.logger.setLevel("ERROR")
    rule = example["build_rule"]()
    detectors = example["interferometers"](rule)
    with tempfile.TemporaryDirectory() as folder:
        peer, _ = example["bilby_likelihoods"](rule, detectors, Path(folder, "rule"))
    like, priors = example["our_likelihood"](rule, detectors[0]), example["PriorDict"](dict(example["PRIORS"]))
    points = [priors.sample() for _ in range(CALLS)]  # All different, since bilby keeps its last waveform.
    thetas = np.array([example["our_point"](detectors[0], point) for point in points])
    agree("log L compared with bilby", like(thetas), [peer.log_likelihood_ratio(point) for point in points], 1e-2)
    ours, theirs = side_by_side(
        lambda: [like(theta) for theta in thetas], lambda: [peer.log_likelihood_ratio(point) for point in points]
    )
    work = f"One call from Python: 4 s, coloured noise, {rule.all_nodes.size} nodes"
    return faster(work, "one call of bilby's ROQ on the same basis", ours / CALLS, theirs / CALLS)


def _inspiral() -> list[dict]:
    rule, like, full, prior = runpy.run_path(str(ROOT / "examples" / "inspiral.py"))["likelihoods"](64)
    thetas = problem.draw(np.random.default_rng(0), {name: entry[:2] for name, entry in prior.items()}, CALLS)
    agree("log L of the inspiral", like(thetas), full(thetas), 1e-3)
    few = thetas[: CALLS // 10]
    single = side_by_side(lambda: [like(theta) for theta in thetas], lambda: [full(theta) for theta in few])
    batch = side_by_side(lambda: like(thetas), lambda: full(few))
    work = f"a 64 s inspiral, {rule.all_nodes.size} nodes"
    compared_with = f"the same on {rule.f.size:,} bins"
    return [
        faster(f"{how}: {work}", compared_with, ours / len(thetas), theirs / len(few))
        for how, (ours, theirs) in (("One call from Python", single), ("One point of a batch", batch))
    ]


def section() -> str:
    data = problem.Study().data(SNR)
    like = rb.ROQLikelihood(problem.default_rule(), data, 1.0, problem.TC_RANGE)
    rows, outside = _paper_rows(like, data)
    rows += [_threads(like), _second_process(like, data), _bilby(), *_inspiral(), *_own_models(like, data)]
    nodes = problem.default_rule().nodes.size
    return f"""\
A step is one of the paper's four-parameter sampler on one thread, at SNR {SNR}, where {outside:.1%} of proposals leave
the prior. Its time is that of a whole call of `metropolis`, divided by the steps. The default rule has
{nodes} nodes for {problem.F.size:,} bins. On all bins, the time shift also costs a sine and a cosine in each. The
NumPy likelihood is in `roq_paper/baselines.py`. bilby applies antenna patterns in every call, and ours does not.

{ratio_table(rows)}

The limit is the time of {MULTIPLICATIONS} multiplications for each node, those of its two exponentials included, at the
rate that a large matrix product reaches on one core. The rest of the likelihood is the call, the range checks and the
spline's factors. The rest of the step is five random numbers, the decision and storing the sample."""
