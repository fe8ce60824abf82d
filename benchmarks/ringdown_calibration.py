"""A PP test of `SumLikelihood`: 100 ringdowns of two modes from the example's prior, with their four amplitudes.

python -m benchmarks.ringdown_calibration
"""

import runpy
import warnings

import numpy as np
from numpy.typing import NDArray
from scipy import stats

import roq_burst as rb
from benchmarks.online import ROOT
from benchmarks.sums import from_cube

COUNT = 100
FALSE_ALARM = 0.01  # For all parameters together.


def ranks(count: int) -> dict[str, NDArray]:
    """The posterior's share below each true value."""
    example = runpy.run_path(str(ROOT / "examples" / "ringdown_modes.py"))
    prior = example["PRIOR"] | {"scale": (5e-22, 5e-21, "log")}  # Up to an SNR of about 100.
    rule = rb.build_rule(example["two_modes"], example["F"], prior)
    rows = []
    for seed in range(count):
        rng = np.random.default_rng([seed, 1])
        truth = from_cube(prior, rng.random(len(prior)))
        amplitudes = truth[-1] * rng.standard_normal(4)
        data = example["observe"](dict(zip(prior, truth, strict=True)), amplitudes, seed)
        like = rb.SumLikelihood(rule, data, example["PSD"], bounds=prior)
        with warnings.catch_warnings(
            action="ignore", category=rb.ChainWarning
        ):  # Sources lie at the prior's edges too.
            chain = rb.metropolis(like, prior, 3000, seed, thin=5)
        samples = np.column_stack([chain.samples, like.amplitudes(chain, seed)])
        rows.append(np.mean(samples < np.append(truth, amplitudes), axis=0))
    return dict(zip([*prior, "a_0", "a_1", "a_2", "a_3"], np.transpose(rows), strict=True))


if __name__ == "__main__":
    tests = {name: stats.kstest(column, "uniform") for name, column in ranks(COUNT).items()}
    band = stats.kstwo.isf(FALSE_ALARM / len(tests), COUNT)
    print(", ".join(f"{name}: p = {test.pvalue:.2f}" for name, test in tests.items()))
    print(f"The largest distance from the diagonal is {max(each.statistic for each in tests.values()):.3f}.")
    print(f"The {1 - FALSE_ALARM:.0%} band for all together reaches {band:.3f}.")
