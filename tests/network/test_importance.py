"""Importance sampling against grids, brute force and Metropolis.

The models are plain Python, so that nothing is compiled for them.
"""

import warnings
from concurrent.futures import ProcessPoolExecutor

import lal
import numpy as np
import pytest
from network_cases import PSD, SKY, START, TC_RANGE, F, inclined, observe, project
from scipy import special, stats

import roq_burst as rb
import roq_network as rn
from roq_network import importance
from roq_network.draws import Weighted
from roq_network.proposals import Box, Folded, Mirror, Mixture, Proposal
from roq_network.shear import Shear

DETECTORS = ("H1", "L1")
RA, DEC, PSI, TC = SKY
THETA_JN = 0.8
AMPLITUDES = (0.05, 5.0)
FREE_SKY = {"f0": (100.0, 200.0), "phase": (0.0, 2 * np.pi), "amplitude": (*AMPLITUDES, "log")}
HELD = {"ra": RA, "dec": DEC, "psi": PSI, "theta_jn": THETA_JN, "tc": TC}
KNOWN_SKY = FREE_SKY | HELD


def packet(f, f0, phase):
    return np.exp(-(((f - f0) / 30) ** 2) + 2j * phase)


def folded(f, x, phase):
    """The packet at 130 Hz for both x = -1 and x = 1. The first mode is a third as wide."""
    return packet(f, 130 + 40 * np.tanh((abs(x) - 1) * (4 if x > 0 else 12)), phase)


def observed(amplitude):
    return observe(DETECTORS, inclined(packet(F, 130.0, 1.0), THETA_JN), amplitude)


def likelihood(data, prior, model=packet):
    return rn.EventLikelihood(model, F, prior, data, PSD, START, TC_RANGE, polarisation="inclination")


def log_i0(x):
    return np.log(special.i0e(x)) + x


class Grid:
    """The posterior of a model's first parameter and the amplitude, with the phase integrated out and the rest held."""

    def __init__(self, data, ends, model=packet):
        middles = (np.arange(1200) + 0.5) / 1200
        self.x = ends[0] + np.ptp(ends) * middles[:, None]
        self.amplitude = AMPLITUDES[0] * (AMPLITUDES[1] / AMPLITUDES[0]) ** middles[1::3]
        pair = inclined(np.array([model(F, x, 0.0) for x in self.x[:, 0]]), THETA_JN)
        seen = {name: project(name, *pair, *SKY, 1.0) for name in data}
        s_h = sum(4 * h @ (data[name].conj() / PSD[name]) for name, h in seen.items())
        h_h = sum(4 * abs(h) ** 2 @ (1 / PSD[name]) for name, h in seen.items())
        log_l = log_i0(np.outer(abs(s_h), self.amplitude)) - np.outer(h_h, self.amplitude**2) / 2
        self.log_evidence = special.logsumexp(log_l, b=1 / log_l.size)
        self.weights = special.softmax(log_l)


def brute_force(data, count=1_000_000):
    """Draws of the whole prior but the phase, and their likelihoods. The axes turn with the Earth."""
    rng = np.random.default_rng(0)
    f0 = np.arange(100.25, 200, 0.5)
    times = np.arange(TC_RANGE[0] - 0.025, TC_RANGE[1] + 0.025, 2e-5)
    templates = packet(F, f0[:, None], 0.0)
    rows = rng.integers(f0.size, size=count)
    longitude, psi = rng.uniform(0, 2 * np.pi, (2, count))
    sin_dec, cos_theta = rng.uniform(-1, 1, (2, count))
    tc = rng.uniform(*TC_RANGE, count)
    amplitude = np.exp(rng.uniform(*np.log(AMPLITUDES), count))
    cos_dec = np.sqrt(1 - sin_dec**2)
    east = np.array([-np.sin(longitude), np.cos(longitude), 0 * longitude])
    north = np.array([-sin_dec * east[1], sin_dec * east[0], cos_dec])
    direction = np.array([cos_dec * east[1], -cos_dec * east[0], sin_dec])
    axis = (-east + 1j * north) * np.exp(-1j * psi)  # LAL's wave frame has x to the west and y to the north.
    s_h = h_h = 0
    for name, s in data.items():
        site = lal.cached_detector_by_prefix[name]
        pattern = np.sum(axis * (site.response.astype(float) @ axis), axis=0)  # F₊ + i F×
        response = amplitude * (pattern.real * (1 + cos_theta**2) / 2 - 1j * pattern.imag * cos_theta)
        filtered = (4 * templates * s.conj() / PSD[name]) @ np.exp(-2j * np.pi * np.outer(F, times))
        arrival = tc - site.location @ direction / lal.C_SI
        s_h = s_h + response * filtered[rows, np.rint((arrival - times[0]) / 2e-5).astype(int)]
        h_h = h_h + abs(response) ** 2 * (4 * abs(templates) ** 2 @ (1 / PSD[name]))[rows]
    draws = {"f0": f0[rows], "tc": tc, "amplitude": amplitude, "dec": np.arcsin(sin_dec)}
    return draws | {"theta_jn": np.arccos(cos_theta)}, log_i0(abs(s_h)) - h_h / 2


def assert_same_moments(samples, values, weights, size):
    """Within four standard errors, for so many effective samples."""
    mean = np.sum(weights * values)
    variance = np.sum(weights * (values - mean) ** 2)
    fourth = np.sum(weights * (values - mean) ** 4)
    assert samples.mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / size))
    assert samples.var() == pytest.approx(variance, abs=4 * np.sqrt((fourth - variance**2) / size))


@pytest.fixture(scope="module")
def data():
    return observed(1.5)


@pytest.fixture(scope="module")
def like(data):
    return likelihood(data, FREE_SKY)


@pytest.fixture(scope="module")
def grid(data):
    return Grid(data, FREE_SKY["f0"])


@pytest.fixture(scope="module")
def posterior(like):
    return rn.importance_sample(like, KNOWN_SKY, 1500, threads=1)


def test_with_the_sky_and_the_time_held_it_agrees_with_a_grid(posterior, grid):
    assert posterior.warnings == [] and posterior.integrated_phase
    assert 0 < posterior.log_evidence_error < 0.03
    assert posterior.log_evidence == pytest.approx(grid.log_evidence, abs=0.06)
    assert_same_moments(posterior.samples["f0"], grid.x, grid.weights, 1500)
    assert_same_moments(posterior.samples["amplitude"], grid.amplitude, grid.weights, 1500)
    for name, value in HELD.items():
        np.testing.assert_allclose(posterior.samples[name], value, rtol=1e-12)


def test_the_rows_are_worth_the_effective_size_that_was_asked_for(posterior):
    """A draw that fills n rows counts as one sample of weight n."""
    _, repeats = np.unique(posterior.samples["f0"], return_counts=True)
    counted = repeats.sum() ** 2 / np.sum(repeats**2)
    assert repeats.sum() == 3 * 1500
    assert 1500 <= posterior.ess["f0"] == pytest.approx(counted, rel=0.05)
    assert posterior.calls < 5 * 1500


@pytest.mark.filterwarnings("ignore::roq_burst.ChainWarning")  # So faint a signal may have any small amplitude.
def test_over_the_whole_sky_it_agrees_with_brute_force():
    data = observed(0.55)
    draws, log_l = brute_force(data)
    weights = special.softmax(log_l)
    size = 1 / np.sum(weights**2)
    log_evidence = special.logsumexp(log_l, b=1 / log_l.size)
    assert size > 400 and log_evidence > 3

    posterior = rn.importance_sample(likelihood(data, FREE_SKY), FREE_SKY, 1000, threads=1)
    error = np.hypot(posterior.log_evidence_error, size**-0.5)
    assert error < 0.05
    assert posterior.log_evidence == pytest.approx(log_evidence, abs=4 * error)
    for name, values in draws.items():
        assert_same_moments(posterior.samples[name], values, weights, 1 / (1 / size + 1 / 1000))


@pytest.mark.parametrize("width", [1e-5, 1e-7])
def test_a_very_narrow_range_of_tc_gives_the_evidence_of_a_fixed_one(like, width):
    fixed = rn.importance_sample(like, FREE_SKY | {"tc": TC}, 200, threads=1)
    narrow = rn.importance_sample(like, FREE_SKY | {"tc": (TC - width / 2, TC + width / 2)}, 200, seed=1, threads=1)
    error = np.hypot(fixed.log_evidence_error, narrow.log_evidence_error)
    assert error < 0.1
    assert narrow.log_evidence == pytest.approx(fixed.log_evidence, abs=4 * error)
    assert (fixed.samples["tc"] == TC).all()
    places = (narrow.samples["tc"] - TC) / width + 0.5
    assert places.min() >= 0 and places.max() <= 1
    assert stats.kstest(places, "uniform").statistic < 0.12


def test_with_all_of_the_models_parameters_held_it_still_gives_the_evidence(like, data):
    posterior = rn.importance_sample(like, KNOWN_SKY | {"f0": 130.0}, 100, threads=1)
    assert posterior.log_evidence == pytest.approx(Grid(data, (130.0, 130.0)).log_evidence, abs=0.05)


def test_each_of_two_modes_gets_its_share(data):
    prior = {"x": (-2.0, 2.0)} | {name: entry for name, entry in KNOWN_SKY.items() if name != "f0"}
    grid = Grid(data, prior["x"], folded)
    share = grid.weights[grid.x[:, 0] < 0].sum()
    assert share == pytest.approx(0.25, abs=0.01)
    posterior = rn.importance_sample(likelihood(data, prior, folded), prior, 1000, threads=1)
    assert np.mean(posterior.samples["x"] < 0) == pytest.approx(share, abs=0.05)
    assert posterior.log_evidence == pytest.approx(grid.log_evidence, abs=0.12)


def test_regions_do_not_change_the_posterior(like, grid):
    """One holds half of the peak, and the other nothing."""
    peak = np.sum(grid.weights * grid.x)
    regions = [{"f0": (peak, peak + 3)}, {"f0": (180.0, 190.0)}]
    posterior = rn.importance_sample(like, KNOWN_SKY, 1000, regions=regions, threads=1)
    assert posterior.log_evidence == pytest.approx(grid.log_evidence, abs=0.07)
    assert_same_moments(posterior.samples["f0"], grid.x, grid.weights, 1000)


def test_starting_from_another_posterior_does_not_change_this_one(like, grid):
    """That one was cut off above the peak."""
    peak = np.sum(grid.weights * grid.x)
    other = rn.ImportanceSampler(like, KNOWN_SKY | {"f0": (peak + 1, 200.0)}, threads=1).run(100)
    posterior = rn.importance_sample(like, KNOWN_SKY, 1000, start=other, threads=1)
    assert posterior.log_evidence == pytest.approx(grid.log_evidence, abs=0.07)
    assert_same_moments(posterior.samples["f0"], grid.x, grid.weights, 1000)


def test_a_run_goes_on_with_the_draws_that_it_has(like):
    sampler = rn.ImportanceSampler(like, KNOWN_SKY, threads=1)
    first = sampler.run(1000)
    assert sampler.run(1000).calls == first.calls
    assert first.calls < sampler.run(2000).calls < 2 * first.calls


def crowded(f, x, phase):
    """The packet's frequency changes so fast near x = 0 that one draw of the prior in 30,000 is near the peak."""
    return packet(f, 30 + 350 / (1 + x / 1e-5), phase)


def test_a_narrow_peak_is_found_where_the_waveform_changes_fast(data):
    prior = {name: entry for name, entry in KNOWN_SKY.items() if name != "f0"}
    narrow = Grid(data, (1e-7, 1e-4), crowded)
    prior |= {"x": (1e-7, 1.0)}
    posterior = rn.ImportanceSampler(likelihood(data, prior, crowded), prior, threads=1).run(300)
    assert narrow.log_evidence > 30
    assert posterior.log_evidence == pytest.approx(narrow.log_evidence + np.log(1e-4), abs=0.2)


def test_a_prior_with_too_many_waveforms_to_search_is_refused(data):
    def winding(f, x, phase):
        return packet(f, 130.0, phase) * np.exp(1j * x * ((f - 130) / 30) ** 2)

    prior = {name: entry for name, entry in KNOWN_SKY.items() if name != "f0"} | {"x": (0.0, 1e6)}
    with warnings.catch_warnings(), pytest.raises(ValueError, match="too many to search"):
        warnings.simplefilter("ignore")  # Such waveforms also outlast the segment.
        rn.importance_sample(likelihood(data, prior, winding), prior, threads=1)


def test_metropolis_runs_until_it_has_converged(posterior, grid):
    walked = rn.sample(posterior.likelihood, KNOWN_SKY, threads=1)
    assert walked.ess["f0"] >= 1000 and walked.rhat["f0"] < 1.01
    assert_same_moments(walked.samples["f0"], grid.x, grid.weights, 1000)


@pytest.mark.parametrize("has_mirror", [False, True])
def test_chains_that_take_over_find_the_same_posterior(data, monkeypatch, has_mirror):
    """They are made to, from the pilot's second batch and from the streams' first."""
    monkeypatch.setattr(importance, "_STALLED", 1)
    monkeypatch.setattr(importance, "_BETAS", np.array([1e-3]))
    monkeypatch.setattr(importance, "_POINTS_PER_DIMENSION", 120)
    monkeypatch.setattr(importance, "_PATIENCE", 0)
    monkeypatch.setattr(importance, "_CALLS_PER_SAMPLE", 0)
    monkeypatch.setattr(folded, "mirror", {"x": "reflected"} if has_mirror else {}, raising=False)
    prior = {"x": (-2.0, 2.0)} | {name: entry for name, entry in KNOWN_SKY.items() if name != "f0"}
    grid = Grid(data, prior["x"], folded)
    sampler = rn.ImportanceSampler(likelihood(data, prior, folded), prior, threads=1)
    posterior = sampler.run(1500)
    assert sampler._chains.history and posterior.ess["x"] >= 1500 and posterior.warnings == []
    assert np.mean(posterior.samples["x"] < 0) == pytest.approx(grid.weights[grid.x[:, 0] < 0].sum(), abs=0.04)
    assert_same_moments(abs(posterior.samples["x"]), abs(grid.x), grid.weights, 1500)
    assert_same_moments(posterior.samples["amplitude"], grid.amplitude, grid.weights, 1500)
    assert posterior.log_evidence == pytest.approx(grid.log_evidence, abs=0.1)


class CountingPool(ProcessPoolExecutor):
    batches = 0

    def map(self, function, tasks):
        self.batches += 1
        return super().map(function, tasks)


def test_one_seed_gives_one_result_whatever_the_threads_or_the_pool(like):
    alone = rn.importance_sample(like, FREE_SKY, 50, seed=3, threads=1)
    with CountingPool(2) as pool:
        shared = rn.importance_sample(like, FREE_SKY, 50, seed=3, threads=2, pool=pool)
    assert pool.batches > 0
    assert shared.log_evidence == alone.log_evidence
    np.testing.assert_equal(shared.samples, alone.samples)
    assert rn.importance_sample(like, FREE_SKY, 50, seed=4, threads=1).log_evidence != alone.log_evidence


def test_a_run_that_stops_short_says_so(like, monkeypatch):
    monkeypatch.setattr(importance, "_MOST_CALLS", 600)
    with pytest.warns(rb.ChainWarning, match="of the 1000 effective samples"):
        posterior = rn.importance_sample(like, KNOWN_SKY, 1000, threads=1)
    assert posterior.ess["f0"] < 1000 and "of the 1000 effective samples" in posterior.summary()


def test_weights_with_a_heavy_tail_draw_a_warning(like, monkeypatch):
    monkeypatch.setattr(importance, "tail_index", lambda _: 0.9)
    with pytest.warns(rb.ChainWarning, match="heavy tail .Pareto k = 0.90"):
        rn.importance_sample(like, KNOWN_SKY, 100, threads=1)


def test_a_prior_that_cuts_the_posterior_off_draws_a_warning(like):
    with pytest.warns(rb.ChainWarning, match="f0 presses on the lower edge"):
        rn.importance_sample(like, KNOWN_SKY | {"f0": (133.0, 200.0)}, 200, threads=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"effective_samples": 0}, "effective_samples"),
        ({"effective_samples": 10.5}, "effective_samples"),
        ({"effective_samples": 10**10}, "would take"),
        ({"regions": {"f0": (120.0, 140.0)}}, "must be a list of dictionaries"),
        ({"start": {"f0": [130.0]}}, "start must be a result"),
        ({"seed": -1}, "seed"),
        ({"threads": 0}, "threads"),
        ({"pool": 4}, "pool must have a map"),
        ({"like": packet}, "like must be a NetworkLikelihood"),
        ({"prior": [100.0, 200.0]}, "prior must map"),
        ({"prior": FREE_SKY | {"mass": (1.0, 2.0)}}, "unknown parameter 'mass'"),
        ({"prior": {"f0": (100.0, 200.0), "amplitude": AMPLITUDES}}, "lacks 'phase'"),
        ({"prior": FREE_SKY | {"luminosity_distance": (1.0, 2.0)}}, "one of amplitude and luminosity_distance"),
        ({"prior": FREE_SKY | {"f0": (50.0, 200.0)}}, "f0"),
        ({"prior": FREE_SKY | {"tc": 0.9}}, "tc"),
        ({"prior": FREE_SKY | {"ra": RA}}, "both ra and dec"),
        ({"prior": FREE_SKY | {"phase": (0.0, 1.0)}, "integrate_phase": True}, "whole periods"),
        ({"regions": [{"tc": TC_RANGE}]}, "a region names 'tc'"),
        ({"regions": [{"f0": (300.0, 400.0)}]}, "outside its prior"),
    ],
)
def test_a_bad_argument_is_named(like, arguments, message):
    with pytest.raises(ValueError, match=message):
        rn.importance_sample(**{"like": like, "prior": FREE_SKY} | arguments)


@pytest.mark.parametrize("shape", [-0.3, 0.2, 1.0])
def test_the_tail_index_is_the_shape_of_a_generalised_pareto_distribution(shape):
    weights = stats.genpareto(shape).rvs(200_000, random_state=0)
    assert importance.tail_index(weights / weights.sum()) == pytest.approx(shape, abs=0.12)


def test_a_proposal_draws_from_the_density_that_it_states():
    """The mean of p / q over draws of q is 1, for any density p. Here one parameter's peak lies across its seam."""
    rng = np.random.default_rng(0)
    points = np.column_stack([rng.beta(8, 3, 2000), rng.normal(0, 0.05, 2000) % 1])
    mixture = Mixture.fitted(points, np.ones(2000), np.array([False, True]), rng)
    proposal = Proposal([(mixture, 40_000), (Box(np.array([0.5, 0.0]), np.array([1.0, 0.2])), 10_000)])
    u = proposal.draw(rng)
    target = stats.beta(8, 3).pdf(u[:, 0]) * stats.norm(0, 0.05).pdf((u[:, 1] + 0.5) % 1 - 0.5)
    ratios = target / np.exp(proposal.log_density(u))
    assert ratios.mean() == pytest.approx(1, abs=0.01)
    assert ratios.std() < 0.6


@pytest.mark.parametrize("size", [0.3, 1.0])
def test_a_step_leaves_a_folded_mixture_as_it_is(size):
    rng = np.random.default_rng(0)
    x = rng.beta(2, 8, 2000)
    points = np.column_stack([x, (3 * x**2 + rng.normal(0.2, 0.03, 2000)) % 1])
    mirror = Mirror(np.array([True, False]), np.array([False, True]))
    mixture = Folded.fitted(mirror(points, x > 0.3), np.ones(2000), np.array([False, True]), rng, mirror)
    fresh, u = mixture.draw(rng, 20_000), mixture.draw(rng, 20_000)
    assert np.mean(np.exp(-mixture.log_density(u)) * (abs(u - [0.85, 0.77]) < 0.03).all(axis=1)) == pytest.approx(
        0.06**2, rel=0.2
    )
    first = u
    for _ in range(8):
        u = mixture.stepped(u, np.full(len(u), size), rng)
    assert (u != first).all()
    for ours, theirs in zip((*u.T, mixture.log_density(u)), (*fresh.T, mixture.log_density(fresh)), strict=True):
        assert stats.ks_2samp(ours, theirs).statistic < 0.02


def test_the_ends_of_a_density_are_those_of_its_thinnest_ridge():
    broad, along, across = np.random.default_rng(0).standard_normal((3, 4000))
    z = np.column_stack([broad, 0.1 * along, 0.1 * along + 0.001 * across])
    weights = np.exp(along / 2)  # They move the mean along the ridge to 0.5.
    low, high = Weighted(special.ndtr(z), weights, along).ends(0.1)
    assert low.directions.max() == pytest.approx(stats.norm.ppf(0.1, 0.5), abs=0.1)
    assert high.directions.min() == pytest.approx(stats.norm.ppf(0.9, 0.5), abs=0.1)


def test_a_shear_straightens_a_bent_ridge_and_keeps_volumes():
    rng = np.random.default_rng(0)
    x, y, across = rng.standard_normal((3, 3000))
    z = np.column_stack([x, y, 2 * x + y + 0.5 * x**2 - 0.3 * x * y + 0.02 * across])
    shear = Shear.fitted(z, np.ones(len(z)))
    straight = shear.straightened(z)
    normal = np.linalg.eigh(np.cov(straight.T))[1][:, 0]
    assert stats.iqr(straight @ normal / normal[2], scale="normal") == pytest.approx(0.02, rel=0.2)
    np.testing.assert_allclose(shear.bent(straight), z, atol=1e-9)
    slopes = (shear.straightened(z[0] + 1e-6 * np.eye(3)) - straight[0]) / 1e-6
    assert np.linalg.det(slopes) == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:amplitude presses")
def test_the_scatter_of_the_evidence_over_seeds_is_its_stated_error(like):
    runs = [rn.importance_sample(like, FREE_SKY, 300, seed, threads=1) for seed in range(30)]
    values, errors = np.array([(run.log_evidence, run.log_evidence_error) for run in runs]).T
    assert 0.65 < values.std(ddof=1) / np.sqrt(np.mean(errors**2)) < 1.45


@pytest.mark.slow
def test_it_agrees_with_metropolis_on_a_rule_for_the_whole_prior(data):
    bounds = {name: FREE_SKY[name] for name in ("f0", "phase")}
    rule = rb.build_rule(packet, F, bounds, training=500, validation=500)
    like = rn.NetworkLikelihood(rule, data, PSD, START, TC_RANGE, polarisation="inclination")
    walked = rn.sample(like, FREE_SKY, 4000, threads=1)
    weighed = rn.importance_sample(like, FREE_SKY, 2000, threads=1)
    error = np.hypot(walked.log_evidence_error, weighed.log_evidence_error)
    assert weighed.log_evidence == pytest.approx(walked.log_evidence, abs=4 * error)
    for name in ("f0", "amplitude", "theta_jn", "dec", "tc"):
        size = 1 / (1 / walked.ess[name] + 1 / weighed.ess[name])
        assert stats.ks_2samp(walked.samples[name], weighed.samples[name]).statistic < 2 / np.sqrt(size), name
