"""SumLikelihood, against the closed form on all bins and against grids."""

import functools
import pickle

import numpy as np
import pytest
import scipy.special
from numba import njit

import roq_burst as rb

F = np.arange(20, 400, 0.5)
PSD = np.array([1 + (40 / F) ** 4, 2 + (F / 150) ** 2])
BOUNDS = {"f0": (80, 140), "q": (4, 9)}
TIMES = (0.9, 1.0)
QUICK = {"training": 500, "validation": 1000}
pytestmark = pytest.mark.filterwarnings("ignore::roq_burst.ChainWarning")


@njit
def echo(f, f0, q):
    h = rb.sine_gaussian_q(f, f0, q)
    return h, h


def two_channels(f, f0, q):
    """Plain Python. The components differ in shape and in size, and the channels in their response."""
    h, other = rb.sine_gaussian_q(f, f0, q), rb.sine_gaussian_q(f, 1.3 * f0, q, phase=0.7)
    components = np.array([h, 1j * h, other / 3, 0.1j * h * f / f0])
    return np.array([components, components[::-1] * np.exp(-1j * f / 100)])


@functools.cache
def rule_of(model, **options):
    return rb.build_rule(model, F, BOUNDS, **QUICK, **options)


def closed_form(model, data, psd, shape, times, scale):
    """log L, and the amplitudes' mean and covariance."""
    h = np.reshape(model(F, *shape), (-1, len(times), F.size)) * np.exp(-2j * np.pi * np.outer(times, F))
    weights = 4 * 0.5 / np.atleast_2d(psd)
    b = scale * np.einsum("cn,cn,ckn->k", weights, np.atleast_2d(data).conj(), h).real
    precision = np.eye(len(times)) + scale**2 * np.einsum("cn,cjn,ckn->jk", weights, h.conj(), h).real
    inverse = np.linalg.inv(precision)
    return b @ inverse @ b / 2 - np.log(np.linalg.det(precision)) / 2, scale * inverse @ b, scale**2 * inverse


def echo_data(delay=0.3, amplitude=250.0):
    burst = rb.sine_gaussian_q(F, 110, 6, 0.95, amplitude)
    return burst - rb.sine_gaussian_q(F, 110, 6, 0.95 + delay, amplitude / 2) + rb.gaussian_noise(F, PSD[0], 0)


@functools.cache
def echo_like(delay=0.3):
    return rb.SumLikelihood(rule_of(echo), echo_data(delay), PSD[0], TIMES, {1: (0.0, 0.5)})


def channel_data():
    times = 0.95 + np.array([0, 0, 0.01, -0.02])
    signal = np.array([200, -100, 500, 900]) @ (two_channels(F, 110, 6) * np.exp(-2j * np.pi * np.outer(times, F)))
    return signal + [rb.gaussian_noise(F, psd, n) for n, psd in enumerate(PSD)]


def points_in(like, count, scales=(1, 3000)):
    low, high = np.transpose([like.bounds[name] for name in like.names[:-1]] + [np.log(scales)])
    points = np.random.default_rng(1).uniform(low, high, (count, low.size))
    points[:, -1] = np.exp(points[:, -1])
    return points


@pytest.mark.parametrize("delay", [0.3, 0.004])
def test_an_echo_has_the_closed_forms_log_l_even_where_it_overlaps(delay):
    like = echo_like(delay)
    assert like.names == ("f0", "q", "delay_1", "tc", "scale")
    points = points_in(like, 200)
    points[:150, 2] = np.append(0, np.geomspace(1e-6, 0.05, 149))
    points[::2, :2], points[::2, 3] = (110, 6), 0.95
    exact = [closed_form(echo, echo_data(delay), PSD[0], p[:2], [p[3], p[3] + p[2]], p[4])[0] for p in points]
    assert max(exact) > 50
    assert like(points) == pytest.approx(exact, abs=0.01)
    assert like.compare(points) == pytest.approx(like(points) - exact, abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"local_nodes": 24}])
def test_two_channels_with_two_delays_have_the_closed_forms_log_l(options):
    rule = rule_of(two_channels, **options)
    assert rule.shape == (2, 4) and (len(rule.parts) > 1) == bool(options) and list(rule.bounds) == ["f0", "q"]
    like = rb.SumLikelihood(rule, channel_data(), PSD, TIMES, {2: (0.0, 0.05), (3, 1): (-0.03, 0.02)})
    assert like.names[2:4] == ("delay_2", "delay_3")
    points = points_in(like, 100)
    points[:20, :5] = 110, 6, 0.01, -0.02, 0.95
    times = points[:, [4]] + np.column_stack([0 * points[:, 0], points[:, 3], points[:, 2], points[:, 3]])
    exact = [
        closed_form(two_channels, channel_data(), PSD, p[:2], t, p[5])[0] for p, t in zip(points, times, strict=True)
    ]
    assert max(exact) > 50
    assert like(points) == pytest.approx(exact, abs=0.01)
    assert like([60, 6, 0, 0, 0.95, 1]) == -np.inf


def test_the_amplitudes_have_the_closed_forms_mean_and_covariance():
    like = echo_like(0.004)
    _, mean, covariance = closed_form(echo, echo_data(0.004), PSD[0], (110, 6), [0.95, 0.954], 40)
    assert abs(covariance[0, 1]) > 0.5 * covariance[0, 0]
    draws = like.amplitudes(np.tile([110, 6, 0.004, 0.95, 40], (40_000, 1)), seed=0)
    assert draws.mean(axis=0) == pytest.approx(mean, abs=0.02 * covariance[0, 0] ** 0.5)
    assert np.cov(draws.T) == pytest.approx(covariance, rel=0.03)
    expected = rb.sine_gaussian_q(F, 110, 6, 0.95, 2) + rb.sine_gaussian_q(F, 110, 6, 0.954, -1)
    assert like.signal([110, 6, 0.004, 0.95, 40], [2, -1]) == pytest.approx(expected, abs=1e-12)


def test_a_prior_gives_the_delays_and_a_point_may_be_given_by_name():
    like = rb.SumLikelihood(rule_of(echo), echo_data(), PSD[0], bounds={"delay_1": (0, 0.5), "tc": TIMES, "scale": 9})
    point = {"scale": 200, "tc": 0.95, "delay_1": 0.3, "q": 6, "f0": 110}
    assert like(point) == echo_like()([110, 6, 0.3, 0.95, 200]) == pytest.approx(like.on_all_bins(point), abs=0.01)
    assert like.signal(point, like.amplitudes(point, 0)).shape == F.shape


def test_the_search_finds_both_times_and_keeps_within_a_narrower_range():
    *_, delay, tc, scale = echo_like().search([110, 6])
    assert (delay, tc) == pytest.approx((0.3, 0.95), abs=5e-4)
    assert scale == pytest.approx(250 * np.sqrt(1.25 / 2), rel=0.15)
    assert 0.4 <= echo_like().search([110, 6, 0.3], delays={"delay_1": (0.4, 0.5)})[2] <= 0.5


def test_the_posterior_and_the_evidence_are_those_of_a_grid():
    data = echo_data(amplitude=120)
    like = rb.SumLikelihood(rule_of(echo), data, PSD[0], TIMES, {1: (0.05, 0.5)})
    chain = rb.metropolis(like, {"f0": 110, "q": 6, "delay_1": (0.05, 0.5), "tc": TIMES, "scale": 100}, 60_000, 0)

    step = 5e-5
    h = 100 * rb.sine_gaussian_q(F, 110, 6)
    shifts = np.exp(-2j * np.pi * np.outer(np.arange(0, 1.5 + step, step), F))
    b, overlap = (shifts @ (2 * row.conj() * h / PSD[0]) for row in (data, h))
    tc, delay = np.arange(18_000, 20_000)[:, None], np.arange(1000, 10_000)
    first, second, own, cross = b.real[tc], b.real[tc + delay], 1 + overlap.real[0], overlap.real[delay]
    determinant = own**2 - cross**2
    log_l = (own * (first**2 + second**2) - 2 * cross * first * second) / determinant / 2 - np.log(determinant) / 2
    assert chain.log_evidence == pytest.approx(scipy.special.logsumexp(log_l) - np.log(log_l.size), abs=0.2)
    below = np.cumsum(scipy.special.softmax(log_l).sum(axis=0))
    assert np.abs(np.searchsorted(np.sort(chain["delay_1"]), step * (delay + 0.5)) / 60_000 - below).max() < 0.04
    assert like.amplitudes(chain, 0).shape == (60_000, 2) and np.abs(like.compare(chain)).max() < 0.01


@pytest.mark.parametrize("options", [{}, {"local_nodes": 24}])
def test_a_stored_rule_and_a_pickled_likelihood_give_the_same(options, tmp_path):
    rule = rule_of(two_channels, **options)
    rule.save(tmp_path / "rule.npz")
    likes = [
        rb.SumLikelihood(each, channel_data(), PSD, TIMES)
        for each in (rule, rb.load_rule(tmp_path / "rule.npz", two_channels))
    ]
    points = points_in(likes[0], 5)
    assert likes[1](points) == pytest.approx(likes[0](points), abs=1e-6)
    assert np.array_equal(pickle.loads(pickle.dumps(likes[0])).on_all_bins(points[0]), likes[0].on_all_bins(points[0]))
    with pytest.raises(ValueError, match="another number of components"):
        rb.load_rule(tmp_path / "rule.npz", lambda f, f0, q: two_channels(f, f0, q)[0])
    with pytest.raises(ValueError, match="the model has changed"):
        rb.load_rule(tmp_path / "rule.npz", lambda f, f0, q: two_channels(f, f0, q)[::-1])


def test_a_rule_that_will_not_pay_is_refused_after_few_waveforms_and_a_delay_needs_few_nodes():
    f, calls = np.arange(20, 1024, 0.25), []

    def delayed(f, f0, delay):
        calls.append(f0)
        assert len(calls) < 2000
        return rb.sine_gaussian_q(f, f0, 5) * (1 + 0.5 * np.exp(-2j * np.pi * f * delay))

    with pytest.raises(ValueError, match=r"will not pay.*its delay.*local_nodes=.*FullLikelihood.*max_nodes="):
        rb.build_rule(delayed, f, {"f0": (100, 400), "delay": (0.05, 1)})
    assert rule_of(echo).nodes.size < 50


REFUSALS = {
    "returns one waveform": lambda: rb.SumLikelihood(rule_of(rb.sine_gaussian_q), F),
    "a sum, which is for": lambda: rb.FullLikelihood(echo, F, F).search([110, 6]),
    "use SumLikelihood": lambda: rb.ROQLikelihood(rule_of(echo), F),
    r"data has 1 row.*2 channel": lambda: rb.SumLikelihood(rule_of(two_channels), F),
    r"psd has 2 row.*1 channel": lambda: rb.SumLikelihood(rule_of(echo), F, PSD),
    "delays names 2": lambda: rb.SumLikelihood(rule_of(echo), F, delays={2: (0, 1)}),
    "each with one delay": lambda: rb.SumLikelihood(rule_of(echo), F, delays={1: (0, 1), (0, 1): (0, 1)}),
    "is reversed": lambda: rb.SumLikelihood(rule_of(echo), F, delays={1: (1, 0)}),
    "span more than the segment": lambda: rb.SumLikelihood(rule_of(echo), F, delays={1: (0, 3)}),
    "The PSD hides": lambda: rb.SumLikelihood(rule_of(echo), 0 * F, np.where(F > 300, 1, np.inf)),
    "lower the": lambda: rb.metropolis(echo_like(), BOUNDS | {"delay_1": (0, 0.5), "tc": TIMES, "scale": 1e9}, 9),
    "prior of delay_1": lambda: rb.metropolis(echo_like(), BOUNDS | {"delay_1": (0, 1), "tc": TIMES, "scale": 1}, 9),
    "outside the likelihood's bounds": lambda: echo_like().amplitudes([10, 6, 0.1, 0.95, 1]),
    "returned shape": lambda: rb.build_rule(lambda f, f0, q: np.transpose(echo(f, f0, q)), F, BOUNDS),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_wrong_sum_names_its_cause(message):
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()
