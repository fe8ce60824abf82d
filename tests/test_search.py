"""The default sampler finds the peak that holds the posterior, weighs several, and knows its own error in ln Z."""

import math
import types

import numpy as np
import pytest

import roq_burst as rb

pytestmark = pytest.mark.filterwarnings("ignore::roq_burst.ChainWarning")

F = np.arange(20, 600.01, 0.5)
PRIOR = {"f0": (40, 450, "log"), "q": (2, 40, "log"), "tc": (0.5, 1.5), "amplitude": (1, 1e6, "log")}
NARROW, BROAD = (400, 35, 1.2), (60, 3, 0.7)


def burst(shape, snr):
    h = rb.sine_gaussian_q(F, *shape)
    return snr * h / np.sqrt(2 * np.sum(abs(h) ** 2))


@pytest.fixture(scope="module")
def likelihood():
    rule = rb.build_rule(rb.sine_gaussian_q, F, {"f0": (40, 450), "q": (2, 40)}, local_nodes=48)
    return lambda data: rb.ROQLikelihood(rule, data, 1.0, PRIOR["tc"])


def laplace(like, shape, snr):
    """ln Z of one loud peak without noise, from its curvature."""
    f0, q, tc = shape
    amplitude = abs(burst(shape, snr)).max() / abs(rb.sine_gaussian_q(F, *shape)).max()
    density = 1 / (f0 * math.log(450 / 40) * q * math.log(20) * amplitude * math.log(1e6))
    _, log_det = np.linalg.slogdet(like.fisher([f0, q, tc, amplitude]) / (2 * math.pi))
    return snr**2 / 2 + math.log(density) - log_det / 2


@pytest.mark.parametrize("snrs", [(20, 19), (100, 90)])
def test_narrow_burst_beside_a_weaker_broad_one(likelihood, snrs):
    like = likelihood(burst(NARROW, snrs[0]) + burst(BROAD, snrs[1]))
    for seed in range(6):
        chain = rb.metropolis(like, PRIOR, 2000, seed, burn=1000)
        assert np.median(chain.samples[:, 0]) == pytest.approx(400, abs=2)
        assert chain.log_likelihood.max() > snrs[0] ** 2 / 2 - 1  # On the right cycle of the wave.
        assert chain.provenance["search_coverage"] > 0.98


def test_two_bursts_of_one_shape_share_the_posterior_by_their_evidences(likelihood):
    early, late = (200, 12, 0.8), (200, 12, 1.3)
    like = likelihood(burst(early, 60) + burst(late, 60.015))
    odds = math.exp(laplace(like, late, 60.015) - laplace(like, early, 60))
    for seed in range(3):
        chain = rb.metropolis(like, PRIOR, 20_000, seed)
        assert np.mean(chain.samples[:, 2] > 1) == pytest.approx(odds / (1 + odds), abs=0.025)


@pytest.mark.slow
def test_stated_error_of_ln_z_is_honest_for_a_loud_narrow_burst(likelihood):
    like = likelihood(burst(NARROW, 100))
    chains = [rb.metropolis(like, PRIOR, 20_000, seed) for seed in range(16)]
    misses = np.array([chain.log_evidence for chain in chains]) - laplace(like, NARROW, 100)
    stated = np.mean([chain.log_evidence_error for chain in chains])
    assert stated / 2 < np.sqrt(np.mean(misses**2)) < 1.5 * stated < 0.5


def test_search_that_cannot_cover_the_prior_says_so(likelihood, tmp_path):
    like = likelihood(burst(NARROW, 20))
    poor = types.SimpleNamespace(_search_draws=16)
    for name in ("names", "kernel", "state", "search", "fisher"):
        setattr(poor, name, getattr(like, name))
    rb.metropolis(poor, PRIOR, 100, 1, burn=100).save(tmp_path / "chain.npz")
    assert any("could cover only about" in text for text in rb.load_chain(tmp_path / "chain.npz").warnings)
    started = rb.metropolis(poor, PRIOR, 100, 1, burn=100, start={"f0": 400, "q": 35})
    assert not any("cover" in text for text in started.warnings)

    poor.search = lambda intrinsic, tc_range: intrinsic
    with pytest.raises(ValueError, match="search returned shape"):
        rb.metropolis(poor, PRIOR, 100, 1)


def test_templates_match_every_signal_of_the_prior(likelihood):
    like = likelihood(burst(NARROW, 20))
    asked = []

    def search(intrinsic, tc_range):
        asked.append(intrinsic)
        return like.search(intrinsic, tc_range)

    spy = types.SimpleNamespace(search=search, _search_draws=10_000)
    for name in ("names", "kernel", "state", "fisher"):
        setattr(spy, name, getattr(like, name))
    rb.metropolis(spy, PRIOR, 10, 1, burn=0)
    bank = np.array([burst((f0, q, 0), 1).imag for f0, q in asked[0]])
    points = np.exp(np.random.default_rng(0).uniform(np.log([40, 2]), np.log([450, 40]), (2000, 2)))
    signals = np.array([burst((f0, q, 0), 1).imag for f0, q in points])
    assert len(bank) < 1500
    assert (2 * signals @ bank.T).max(axis=1).min() > 0.8


def test_search_picks_the_right_cycle_of_a_long_wave():
    for tc in np.linspace(1.2, 1.201, 7):
        full = rb.FullLikelihood(rb.sine_gaussian_q, F, rb.sine_gaussian_q(F, 400, 35, tc, 3.0))
        assert full.search([400, 35])[2:] == pytest.approx([tc, 3.0], rel=1e-4)
    assert full.search(np.empty((0, 2))).shape == (0, 4)
