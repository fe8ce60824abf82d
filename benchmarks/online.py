"""Likelihood calls, sampler steps and start-up, beside NumPy, bilby and our own kernel on all bins."""

import re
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
from benchmarks.timing import agree, duration, faster, ratio_table, row, side_by_side
from roq_paper import problem
from roq_paper.baselines import NumpyLikelihood

ROOT = Path(__file__).resolve().parent.parent
SNR = 40  # So that few proposals leave the prior: those cost no likelihood.
STEPS = 2_000_000
CALLS = 2000
# For each node: 10 in each of two exponentials, 8 around them, and 9 for the spline's taps and the sum.
MULTIPLICATIONS = 37
NUMPY, TUNED = "plain NumPy, full likelihood", "our tuned kernel on all bins"


def stepper(like: Any, steps: int, thin: int = 1) -> Callable[[], rb.Chain]:
    """A whole call of the paper's sampler, from the injection."""
    start = problem.injection(SNR)
    return lambda: rb.metropolis(like, problem.PRIOR, steps, 1, start=start, proposal="fisher", burn=0, thin=thin)


def _paper_rows(like: rb.ROQLikelihood, data: Any) -> tuple[list[dict], float]:
    rule, plain = problem.default_rule(), NumpyLikelihood(problem.F, data)
    quadratic = rb.ROQLikelihood(rule, data, 1.0, problem.TC_RANGE, norm="quadrature")
    full = rb.FullLikelihood(rb.sine_gaussian, problem.F, data)
    points = list(stepper(like, CALLS)().samples)
    for other in (like, quadratic, full):
        agree("log L on the paper's problem", other(points), [plain(point) for point in points], 1e-3)
    jobs = {
        (lambda: [plain(point) for point in points]): CALLS,
        stepper(like, STEPS): STEPS,
        stepper(quadratic, STEPS): STEPS,
        stepper(full, STEPS // 4): STEPS // 4,
        (lambda: [like(point) for point in points]): CALLS,
        (lambda: rb.ROQLikelihood(rule, data, 1.0, problem.TC_RANGE)): 1,
    }
    numpy, closed, summed, all_bins, call, start_up = np.divide(side_by_side(*jobs, rounds=9), list(jobs.values()))
    worth = start_up / numpy
    rows = [
        faster("A step, closed-form norm", NUMPY, closed, numpy, 250),
        faster("A step, closed-form norm", TUNED, closed, all_bins, 10),
        faster("A step, quadratic rule", TUNED, summed, all_bins, 6),
        faster("One call from Python", NUMPY, call, numpy, 30),
        row("Start-up, tc in ±2 s", NUMPY, start_up, numpy, f"{worth:.0f} evaluations", "85 at most", worth <= 85),
    ]
    scatter = np.linalg.cholesky(np.linalg.inv(like.fisher(list(problem.injection(SNR).values()))))
    proposals = stepper(like, STEPS)().samples + np.random.default_rng(0).normal(size=(STEPS, 4)) @ scatter.T
    low, high = np.transpose(list(problem.PRIOR.values()))
    return rows, float(((proposals < low) | (proposals > high)).any(axis=1).mean())


def _own_model(f: Any, alpha: float, f0: float) -> Any:
    width = 2 * (np.pi * alpha) ** 2
    return 1j * alpha * np.sqrt(np.pi / 2) * np.exp(-width * (f - f0) ** 2) * np.expm1(-4 * width * f0 * f)


def _own_models(like: rb.ROQLikelihood, data: Any) -> list[dict]:
    rows, thetas = [], stepper(like, CALLS)().samples
    for kind, model, steps in (("`@njit`", numba.njit(_own_model), STEPS // 4), ("plain", _own_model, STEPS // 40)):
        own = rb.ROQLikelihood(rb.build_rule(model, problem.F, problem.BOUNDS), data, 1.0, problem.TC_RANGE)
        agree("log L of one's own model", own(thetas), like(thetas), 1e-3)
        ours, built_in = np.divide(side_by_side(stepper(own, steps), stepper(like, STEPS)), (steps, STEPS))
        work = f"A step, the model as your own {kind} NumPy code"
        rows.append(row(work, "the built-in model", ours, built_in, f"{ours / built_in:.0f}× slower", "–", None))
    return rows


def _threads(like: rb.ROQLikelihood) -> dict:
    def chains(threads: int) -> rb.Chain:
        return rb.metropolis(like, problem.PRIOR, 200_000, 1, chains=2, threads=threads)

    agree("chains on threads", chains(2).samples, chains(1).samples, 0)
    two, one = side_by_side(lambda: chains(2), lambda: chains(1), rounds=15)
    return faster("Two chains on two threads", "one after the other", two, one, 1.7)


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
    work, beside = "A new process, to its first likelihood", "`import numba, scipy.linalg`"
    return row(work, beside, ours, bare, f"{ours - bare:.2f} s more", "under 1 s more", ours - bare < 1)


def _bilby() -> dict:
    example = runpy.run_path(str(ROOT / "examples" / "bilby_roq.py"))
    example["bilby"].core.utils.logger.setLevel("ERROR")
    rule = example["build_rule"]()
    detectors = example["interferometers"](rule)
    with tempfile.TemporaryDirectory() as folder:
        peer, _ = example["bilby_likelihoods"](rule, detectors, Path(folder, "rule.hdf5"))
    like, priors = example["our_likelihood"](rule, detectors[0]), example["PriorDict"](dict(example["PRIORS"]))
    points = [priors.sample() for _ in range(CALLS)]  # All different, since bilby keeps its last waveform.
    thetas = np.array([example["our_point"](detectors[0], point) for point in points])
    agree("log L beside bilby", like(thetas), [peer.log_likelihood_ratio(point) for point in points], 1e-2)
    ours, theirs = side_by_side(lambda: like(thetas), lambda: [peer.log_likelihood_ratio(point) for point in points])
    work = f"One call in a batch: 4 s, coloured noise, {rule.all_nodes.size} nodes"
    return faster(work, "bilby's ROQ on the same basis", ours / CALLS, theirs / CALLS, 80)


def _inspiral() -> dict:
    rule, like, full, prior = runpy.run_path(str(ROOT / "examples" / "inspiral.py"))["likelihoods"](64)
    thetas = problem.draw(np.random.default_rng(0), {name: entry[:2] for name, entry in prior.items()}, CALLS)
    agree("log L of the inspiral", like(thetas), full(thetas), 1e-3)
    ours, theirs = side_by_side(lambda: like(thetas), lambda: full(thetas[:200]))
    work = f"One call in a batch: a 64 s inspiral, {rule.all_nodes.size} nodes"
    return faster(work, f"the same compiled model on {rule.f.size:,} bins", ours / CALLS, theirs / 200)


@numba.njit
def _two_cycles(count: int) -> int:
    """Each turn is two dependent integer operations, of one cycle each on any current processor."""
    x = 0
    for i in range(count):
        x = (x + i) ^ count
    return x


def _vector_code(like: rb.ROQLikelihood) -> str:
    kernel = numba.jit(**like.kernel.targetoptions)(like.kernel.py_func)  # Cached code cannot be inspected.
    thetas = stepper(like, 100_000)().samples
    kernel(thetas[0], like.state)
    code = kernel.inspect_llvm(kernel.signatures[0])
    exponentials, sums = (
        max(map(int, re.findall(pattern, code)), default=1)
        for pattern in (r"shl[a-z ]* <(\d+) x i64>", r"fmul reassoc[a-z ]* <(\d+) x double>")
    )
    clock, call = side_by_side(lambda: _two_cycles(10**8), lambda: like(thetas), rounds=30)
    cycle, call, nodes = clock / 2e8, call / len(thetas), like.weights.shape[1]
    return f"""In the compiled kernel the exponentials run {exponentials} doubles wide, and the sums {sums}.
A call takes {duration(call)}, which at the measured {1e-9 / cycle:.1f} GHz is
**{call / cycle / nodes:.1f} cycles for each of {nodes} nodes**.
A node needs {MULTIPLICATIONS} multiplications, so two vector multipliers set a limit of about
{MULTIPLICATIONS / 2 / exponentials:.1f} cycles. The rest is padding, the range check, the spline's coefficients, the
norm, and the latency of loops this short."""


def section() -> str:
    data = problem.Study().data(SNR)
    like = rb.ROQLikelihood(problem.default_rule(), data, 1.0, problem.TC_RANGE)
    rows, outside = _paper_rows(like, data)
    rows += [_threads(like), _second_process(like, data), _bilby(), _inspiral(), *_own_models(like, data)]
    return f"""## Online

A step is one of the paper's four-parameter sampler on one thread, at SNR {SNR}, where {outside:.1%} of proposals leave
the prior. It is a whole call of `metropolis` divided by its steps. The default rule has {like.weights.shape[1]} nodes
for {problem.F.size:,} bins; the kernel on all bins also pays a sine and a cosine in each for the time shift. The NumPy
baseline is `roq_paper/baselines.py`. bilby also applies antenna patterns in every call, and ours does not.

{ratio_table(rows)}

{_vector_code(like)}"""
