"""The wait for a first posterior, in a new process with nothing compiled, compared with dynesty on plain NumPy."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from benchmarks.online import ROOT
from benchmarks.timing import agree, faster, ratio_table, side_by_side

_PROBLEM = """
import numpy as np
f = np.fft.rfftfreq(2048, 1 / 64)
noise = np.fft.rfft(np.random.default_rng(0).normal(0, np.sqrt(32), 2048)) / 64
bounds = {"alpha": (0.02, 2.0), "f0": (0.01, 1.0)}
prior = {**bounds, "tc": (-2, 2), "amplitude": (0.1, 50)}
"""
OURS = f"""{_PROBLEM}
import roq_burst as rb
data = rb.sine_gaussian(f, 1.0, 0.5, 0.1, 15.0) + noise
like = rb.ROQLikelihood(rb.build_rule(rb.sine_gaussian, f, bounds), data, psd=1.0, tc_range=(-2, 2))
chain = rb.metropolis(like, prior, steps=500_000, seed=1)
chain.summary()
print(chain.log_evidence)
"""
DYNESTY = f"""{_PROBLEM}
import dynesty
from roq_paper.baselines import NumpyLikelihood, waveform
like = NumpyLikelihood(f, waveform(f, (1.0, 0.5, 0.1, 15.0)) + noise)
low, high = np.transpose(list(prior.values()))
sampler = dynesty.NestedSampler(like, lambda u: low + u * (high - low), 4, rstate=np.random.default_rng(1))
sampler.run_nested(print_progress=False)
print(sampler.results.logz[-1])
"""


def first_run(program: str, tree: Path = ROOT) -> Callable[[], float]:
    """A job that runs the program with an empty Numba cache, and gives the ln Z that it prints."""

    def run() -> float:
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            return float(subprocess.check_output([sys.executable, "-c", program], cwd=tree, env=environment))

    return run


def section() -> str:
    ours, theirs = first_run(OURS), first_run(DYNESTY)
    agree("ln Z", ours(), theirs(), 0.7)
    row = faster("Imports, compiling, the rule, and 500,000 steps", "dynesty", *side_by_side(ours, theirs, rounds=3))
    return f"""\
The README's problem, in a new process with nothing compiled. dynesty has its defaults and a NumPy likelihood, and ends
with about a hundredth as many effective samples.

{ratio_table([row])}"""
