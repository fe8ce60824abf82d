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
real, imaginary = np.random.default_rng(0).standard_normal((2, f.size))  # The example's noise.
noise = np.where(f > 0, real + 1j * imaginary, np.sqrt(2) * real) * np.sqrt(8)
bounds = {"alpha": (0.02, 2.0), "f0": (0.01, 1.0)}
prior = {**bounds, "tc": (-2, 2), "amplitude": (0.1, 50)}
"""
_EXAMPLE = (ROOT / "README.md").read_text(encoding="utf-8").split("```python\n")[1].split("```")[0]
OURS = f"{_EXAMPLE}print(chain.log_evidence)"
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
            printed = subprocess.check_output([sys.executable, "-c", program], cwd=tree, env=environment)
            return float(printed.splitlines()[-1])

    return run


def section() -> str:
    ours, theirs = first_run(OURS), first_run(DYNESTY)
    agree("ln Z", ours(), theirs(), 0.7)
    row = faster(
        "Imports, compiling, the rule, and 50,000 effective samples", "dynesty", *side_by_side(ours, theirs, rounds=3)
    )
    return f"""\
The README's example, in a new process with nothing compiled. dynesty has its defaults and a NumPy likelihood, and ends
with about a twenty-fifth as many effective samples.

{ratio_table([row])}"""
