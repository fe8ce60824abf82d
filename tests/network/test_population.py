"""The chains that take over from importance sampling, on a likelihood whose posterior is known."""

import numpy as np
import pytest
from scipy import stats

from roq_network.marginal import Integrals
from roq_network.population import Population
from roq_network.proposals import Mixture

COUNT = 20_000
WIDTH = 0.01


def integrals_with(log_l):
    draws = np.zeros((len(log_l), 1), [("log_l", float)])
    draws["log_l"][:, 0] = log_l
    unused = np.zeros((len(log_l), 0))
    return Integrals(unused, unused, draws, unused, unused)


def narrow_peak(u):
    return integrals_with(-0.5 * ((u[:, 0] - 0.5) / WIDTH) ** 2)


def broad_mixture():
    return Mixture(np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1)), np.zeros(1))


def test_cooling_stops_where_three_fifths_of_the_chains_stay_effective():
    """L^β has a width s = WIDTH / √β. Under a uniform prior, its weights leave a share (∫L^β)² / ∫L^2β effective."""
    u = (np.arange(COUNT)[:, None] + 0.5) / COUNT
    chains = Population(u, narrow_peak(u), 0.0, np.arange(COUNT))
    chains.cool(np.random.default_rng(0))
    width = WIDTH / np.sqrt(chains.beta)
    reach = 0.5 / width
    share = 2 * np.sqrt(np.pi) * width * stats.chi(1).cdf(reach) ** 2 / stats.chi(1).cdf(np.sqrt(2) * reach)
    assert share == pytest.approx(0.6, abs=1e-3)
    assert chains.u.std() == pytest.approx(stats.truncnorm(-reach, reach, scale=width).std(), rel=0.01)


def test_sweeps_take_the_prior_to_the_posterior():
    rng = np.random.default_rng(0)
    u = rng.random((COUNT, 1))
    chains = Population(u, narrow_peak(u), WIDTH**2 / 0.1**2, np.arange(COUNT))
    for _ in range(40):
        chains.sweep(broad_mixture(), narrow_peak, rng)
    assert stats.kstest(chains.u[:, 0], stats.norm(0.5, 0.1).cdf).statistic < 0.015


@pytest.mark.parametrize(("step", "worth"), [(1e-6, 0.2), (1e6, 1.0)])
def test_a_sweep_that_is_always_accepted_is_worth_its_fresh_draws(step, worth):
    """A fifth of the steps are fresh draws. The others here either stay in place, or are as good as fresh."""
    rng, mixture = np.random.default_rng(0), broad_mixture()

    def like_the_mixture(u):
        return integrals_with(mixture.log_density(u))

    u = mixture.draw(rng, COUNT)
    chains = Population(u, like_the_mixture(u), 1.0, np.arange(COUNT))
    chains.step = step
    assert chains.sweep(mixture, like_the_mixture, rng) == pytest.approx(worth, abs=0.01)
