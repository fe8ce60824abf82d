"""A campaign of injections and its PP plot, for a model of your own: python injection_campaign.py [INJECTIONS]

If the posteriors are right, the posterior mass below each true value is uniform over injections from the prior.
"""

import sys
import warnings

import numpy as np
import scipy.stats
from matplotlib.figure import Figure
from numba import njit
from numpy.typing import NDArray

import roq_burst as rb

F = np.arange(20.0, 513.0)  # One second of data.
PSD = 1e-47 * (1 + (50 / F) ** 4 + (F / 500) ** 2)
SHAPE = {"centre": (80.0, 250.0), "width": (30.0, 80.0)}
PRIOR = {**SHAPE, "tc": (0.45, 0.55), "amplitude": (1e-24, 5e-24)}  # SNRs of about 4 to 35.


@njit
def model(f: NDArray, centre: float, width: float) -> NDArray:
    """Put your own here, with its ranges in SHAPE."""
    return np.exp(-0.5 * ((f - centre) / width) ** 2)


def ranks(rule: rb.Rule, number: int) -> list[float]:
    """For one injection, the posterior mass below each true value."""
    rng = np.random.default_rng(number)
    truth = {name: rng.uniform(*ends) for name, ends in PRIOR.items()}
    signal = truth["amplitude"] * model(F, *(truth[name] for name in SHAPE)) * np.exp(-2j * np.pi * F * truth["tc"])
    like = rb.ROQLikelihood(rule, signal + rb.gaussian_noise(F, PSD, rng), PSD, PRIOR["tc"])
    chain = rb.metropolis(like, PRIOR, effective_samples=500, seed=number)
    return [float(np.mean(chain[name] < value)) for name, value in truth.items()]


def main() -> None:
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    warnings.filterwarnings("ignore", ".* presses on ", rb.ChainWarning)  # Injections from the prior reach its edges.
    rule = rb.build_rule(model, F, SHAPE)
    columns = np.transpose([ranks(rule, number) for number in range(count)])

    figure = Figure((5, 5), layout="constrained")
    axes = figure.subplots()
    ends = np.array([0, 1])
    band = scipy.stats.kstwo.isf(0.01 / len(PRIOR), count)
    axes.fill_between(ends, ends - band, ends + band, color="0.9", label="99 % band, for all at once")
    for name, column in zip(PRIOR, columns, strict=True):
        print(f"p of {name}: {scipy.stats.kstest(column, 'uniform').pvalue:.3f}")
        axes.ecdf(column, label=name)
    axes.set(xlabel="posterior mass below the true value", ylabel="share of injections", xlim=ends, ylim=ends)
    axes.legend()
    figure.savefig("pp.png")
    print("The plot is in pp.png.")


if __name__ == "__main__":
    main()
