"""emcee on our likelihood: all walkers in one call, then spread over a pool of processes."""

import multiprocessing
import pickle
from typing import Any

import emcee
import numpy as np
from numpy.typing import NDArray
from toy_problem import BOUNDS, DATA, HIGH, LOW, PRIOR, TRUTH, F, likelihood, print_posterior

import roq_burst as rb

WALKERS = 32


class LogPosterior:
    """A flat prior times the likelihood, for one point or many. A class pickles, where a closure would not."""

    def __init__(self, like: rb.ROQLikelihood) -> None:
        self.like = like

    def __call__(self, theta: NDArray) -> NDArray:
        return np.where(((theta >= LOW) & (theta <= HIGH)).all(axis=-1), self.like(theta), -np.inf)


def sample(like: rb.ROQLikelihood, steps: int, **options: Any) -> NDArray:
    start = TRUTH * np.random.default_rng(1).normal(1, 0.01, (WALKERS, TRUTH.size))
    sampler = emcee.EnsembleSampler(WALKERS, TRUTH.size, LogPosterior(like), **options)
    sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(1).get_state()), steps)
    return sampler.get_chain()


def main() -> None:
    like = likelihood()
    print_posterior(sample(like, 3000, vectorize=True)[500:].reshape(-1, TRUTH.size))

    # A pool pays only for a slow model, since the likelihood is pickled for every task. That carries the weights
    # and the data but not the basis, and the model travels by value, so it may be a lambda.
    rule = rb.build_rule(lambda f, alpha, f0: rb.sine_gaussian(f, alpha, f0), F, BOUNDS)
    own = rb.ROQLikelihood(rule, DATA, tc_range=PRIOR["tc"])
    print(f"pickled likelihood, kB: {len(pickle.dumps(own)) / 1e3:.0f}")
    print(f"pickled rule, kB: {len(pickle.dumps(rule)) / 1e3:.0f}")
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        pooled = sample(own, 50, pool=pool)
    difference = np.abs(pooled - sample(own, 50, vectorize=True)).max()
    print(f"largest difference between the pooled and vectorised chains: {difference:g}")


if __name__ == "__main__":  # Spawned workers import this file.
    main()
