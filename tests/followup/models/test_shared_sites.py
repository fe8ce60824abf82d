"""Detectors that share a site, and so have no baseline between them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from test_sine_gaussian import GPS, SIGNAL, columns, full_log_likelihood, log_likelihood, prepare, prior_draws

from roq_followup.data.simulation import simulate_noise
from roq_followup.models.sine_gaussian.injection import project


@pytest.mark.parametrize("network", ["H1 H2", "E1 E2 E3", "H1 H2 L1", "H2 I1 H1", "V1 E1"])
def test_the_sky_is_covered_evenly_and_the_likelihood_is_lals(network, cache):
    sources = []
    for seed, detector in enumerate(network.split()):
        (noise,) = simulate_noise(["H1"], GPS, seed, duration=32)
        burst = project(detector, SIGNAL, GPS, noise.start, noise.rate, noise.samples.size)
        sources.append(replace(noise, detector=detector, samples=noise.samples + burst))
    fitter, parts = prepare(sources, cache)
    like, rng = fitter.likelihood(parts, dict.fromkeys(parts, 10.0)), np.random.default_rng(0)

    drawn = like.physical_samples(prior_draws(like, 2000, rng), rng)
    for uniform in (drawn["ra"] / (2 * np.pi), (1 + np.sin(drawn["dec"])) / 2):
        assert stats.kstest(uniform, "uniform").pvalue > 1e-3
    expected = full_log_likelihood(like.segments, SIGNAL)
    assert expected > 10
    assert log_likelihood(like, columns([SIGNAL]))[0] == pytest.approx(expected, abs=1e-3)
