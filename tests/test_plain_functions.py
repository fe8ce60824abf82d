"""`metropolis` on a plain function and on SciPy's priors, against closed forms."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats

import roq_burst as rb
from roq_network.priors import Prior


def by_name(slope, offset):
    return -0.5 * ((slope - 1) / 0.5) ** 2 - 0.5 * offset**2


def as_array(theta):
    return by_name(theta[1], theta[0])


@pytest.mark.parametrize("function", [by_name, as_array])
def test_a_normal_prior_gives_the_conjugate_posterior_and_its_evidence(function, tmp_path):
    prior = {"offset": (-6, 6), "slope": stats.norm(3, 1)}
    chain = rb.metropolis(function, prior, 8000, 0)
    assert (chain["slope"].mean(), chain["slope"].std()) == pytest.approx((1.4, 0.2**0.5), abs=0.03)
    assert chain["offset"].std() == pytest.approx(1, abs=0.06)
    evidence = 2 * np.pi * 0.5 / 12 * stats.norm(3, 1.25**0.5).pdf(1)
    assert chain.log_evidence == pytest.approx(np.log(evidence), abs=0.1)
    chain.save(tmp_path / "chain.npz")
    assert np.array_equal(
        rb.metropolis(function, **rb.load_chain(tmp_path / "chain.npz").settings).samples, chain.samples
    )


@pytest.mark.filterwarnings("ignore::roq_burst.ChainWarning")
def test_awkward_distributions_are_returned_where_the_data_say_nothing():
    with_a_gap = stats.rv_histogram(([1, 0, 3], [0, 1, 2, 3]), density=True).freeze()
    prior = {"a": stats.cauchy(), "b": stats.beta(0.5, 0.5), "c": stats.lognorm(2, scale=1e-21), "d": with_a_gap}
    chain = rb.metropolis(lambda theta: 0.0, prior, 30_000, 0)
    for name, distribution in prior.items():
        assert stats.kstest(chain[name], distribution.cdf).statistic < 0.03, name
        levels = np.array([0.001, 0.2, 0.6, 0.999])
        assert Prior.of(name, distribution).quantiles(levels) == pytest.approx(
            distribution.ppf(levels), rel=1e-3, abs=0
        )


def test_one_prior_serves_the_rule_the_likelihood_and_the_sampler():
    f = np.fft.rfftfreq(256, 1 / 16)
    prior = {"alpha": stats.norm(1, 0.05), "f0": (0.3, 1, "log"), "tc": (-1, 1), "amplitude": (1, 50, "log")}
    rule = rb.build_rule(rb.sine_gaussian, f, prior, training=300, validation=500)
    assert rule.bounds == {"alpha": pytest.approx((0.7, 1.3)), "f0": (0.3, 1)}
    like = rb.ROQLikelihood(rule, rb.sine_gaussian(f, 1, 0.5, amplitude=10), bounds=prior)
    chain = rb.metropolis(like, prior | {"alpha": stats.norm(1, 0.07)}, 5000, 0)
    assert 0.04 < chain["alpha"].std() < 0.07
    with pytest.raises(ValueError, match=r"prior of alpha.*is wider"):
        rb.metropolis(like, prior | {"alpha": stats.norm(1, 0.2)}, 100)


@pytest.mark.parametrize(
    ("function", "entry", "message"),
    [
        (by_name, (0, 1), r"must take \('x',\) by name, or one array"),
        (lambda x, y: 0.0, (0, 1), "missing a required argument: 'y'"),
        (lambda x: None, (0, 1), "must return one number"),
        (as_array, stats.norm, "with its parameters"),
        (as_array, stats.poisson(3), "continuous"),
        (as_array, stats.norm(0, -1), "NaN"),
        (lambda x: np.nan, (0, 1), "the likelihood is NaN"),
    ],
)
def test_a_wrong_function_or_distribution_names_its_cause(function, entry, message):
    with pytest.raises(ValueError, match=message):
        rb.metropolis(function, {"x": entry}, 10)


def test_a_misspelt_name_does_not_turn_an_argument_into_the_array():
    with pytest.raises(ValueError, match="unexpected keyword argument 'B'"):
        rb.metropolis(lambda a, b=3.0: -np.sum((a - b) ** 2), {"a": (0, 5), "B": (0, 5)}, 10)


def test_a_call_does_not_copy_the_data_that_the_function_holds():
    data = np.ones(2_000_000)

    def log_l(x):
        return -0.5 * (x - data[0]) ** 2

    rb.metropolis(log_l, {"x": (-5, 5)}, 1000)
    tracemalloc.start()
    rb.metropolis(log_l, {"x": (-5, 5)}, 1000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.nbytes / 2
