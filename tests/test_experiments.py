"""The paper's driver: each experiment at a small size against an independent calculation."""

import itertools
import json
import re
import shutil
import subprocess
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest

import roq_burst as rb
import run_experiments as paper
from roq_output.folder import recorded
from roq_paper import claims, errors, ks, posteriors, problem, store, timing
from roq_paper.baselines import NumpyLikelihood, NumpyROQ, numpy_chain
from roq_paper.grid import grid_posterior
from roq_paper.problem import PRIOR, F

SIZES = problem.Sizes(
    waveforms=300,
    noise_draws=4,
    steps=40_000,
    short_pairs=2,
    tc_windows=(0.5,),
    timed_steps=(200, 400, 800),
    numpy_steps=400,
    timed_seeds=2,
    injections=50,
    injection_steps=4000,
)
STUDY = problem.Study(seed=1, sizes=SIZES)
DF = 1 / 32


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("figures")


@pytest.fixture(scope="module")
def result(folder):
    """An experiment's data as results.json has it. Each is run, drawn and stored once."""

    def get(name):
        if name not in store.load(folder, STUDY.seed)["experiments"]:
            paper.run(STUDY, name, folder)
        return store.load(folder, STUDY.seed)["experiments"][name]

    return get


def waveform(alpha, f0, tc=0.0, amplitude=1.0):
    """The transform as the difference of two Gaussians, which is not how the project computes it."""
    below, above = (np.exp(-2 * (np.pi * alpha * (F - centre)) ** 2) for centre in (f0, -f0))
    return -1j * amplitude * alpha * np.sqrt(np.pi / 2) * (below - above) * np.exp(-2j * np.pi * F * tc)


def inner(a, b):
    return 4 * DF * np.sum(a * np.conj(b), axis=-1).real


def templates(points):
    h = np.array([waveform(*point) for point in points])
    return h / np.sqrt(inner(h, h))[:, None]


def interpolate(h, m=54):
    """The paper's interpolant of each row, by solving its linear system."""
    basis, nodes = STUDY.basis.basis[:m], STUDY.rule.linear.indices[:m]
    return np.linalg.solve(basis[:, nodes].T, h[:, nodes].T).T @ basis


def projection_errors(h, spanning):
    q = np.linalg.qr(spanning.T)[0]
    residuals = h - (h @ q.conj()) @ q.T
    return inner(residuals, residuals)


def greedy_templates(result):
    return templates(zip(result("fig01")["alpha"], result("fig01")["f0"], strict=True))


# ---- The problem and its likelihoods


def test_the_injection_has_its_snr_and_the_noise_has_unit_psd():
    h = waveform(**problem.injection(20))
    assert inner(h, h) == pytest.approx(400)
    rng = np.random.default_rng(0)
    overlaps = [inner(problem.white_noise(rng), h / 20) for _ in range(2000)]
    assert np.std(overlaps) == pytest.approx(1, rel=0.05)


def test_the_numpy_baseline_is_the_likelihood_of_the_time_series():
    t = (np.arange(2048) / 64 + 16) % 32 - 16
    strain = np.random.default_rng(0).normal(size=t.size)
    h = 7 * np.exp(-0.5 * ((t + 0.3) / 0.8) ** 2) * np.sin(2 * np.pi * 0.4 * (t + 0.3))
    expected = 2 / 64 * (strain @ h - h @ h / 2) / 3  # Parseval, for S = 3.
    assert NumpyLikelihood(F, np.fft.rfft(strain) / 64, 3.0)([0.8, 0.4, -0.3, 7]) == pytest.approx(expected, rel=1e-10)


def test_the_fixed_time_rule_integrates_the_interpolant_of_the_shifted_waveform():
    data, thetas = STUDY.data(10), problem.draw(np.random.default_rng(0), PRIOR, 50)
    h = np.array([waveform(*theta) for theta in thetas])
    expected = inner(data, interpolate(h)) - inner(h, h) / 2
    in_numpy = NumpyROQ(STUDY.rule.nodes, problem.fixed_time_weights(STUDY.rule, data))
    for like in (problem.fixed_time(STUDY.rule, data, PRIOR), in_numpy):
        np.testing.assert_allclose(list(map(like, thetas)), expected, atol=1e-5)


def test_the_numpy_sampler_draws_a_cut_gaussian():
    chain = numpy_chain(lambda x: -(x[0] ** 2) / 2, np.ones(1), np.array([[2.0]]), np.array([[0.0, 9.0]]), 1)
    x = np.array(list(itertools.islice(chain, 40_000)))
    assert (x.mean(), x.var()) == pytest.approx((np.sqrt(2 / np.pi), 1 - 2 / np.pi), abs=0.02)


def test_the_papers_amplitude_prior_is_kept_wherever_it_holds_the_injection():
    assert [problem.prior(snr, 4)["amplitude"] for snr in (5, 10, 12, 20, 40)] == [
        (0.1, top) for top in (10, 10, 10, 20, 40)
    ]


# ---- The grid posterior


@pytest.mark.parametrize("free", [2, 4])
def test_the_grid_matches_a_brute_force_sum(free):
    data = STUDY.data(5, free)
    prior = {"alpha": (0.4, 1.6), "f0": (0.05, 0.5), "tc": (-0.4, 0.5), "amplitude": (2.0, 9.0)}
    prior |= {"tc": 0.05, "amplitude": 4.0} if free == 2 else {}
    x, w = np.polynomial.legendre.leggauss(30)
    axes = [np.mean(entry) + np.ptp(entry) * x / 2 for entry in prior.values()]
    h = np.array([[waveform(alpha, f0) for f0 in axes[1]] for alpha in axes[0]])
    match = 4 * DF * ((h * data.conj()) @ np.exp(-2j * np.pi * np.outer(F, axes[2]))).real
    mass = np.exp(match[..., None] * axes[3] - inner(h, h)[..., None, None] * axes[3] ** 2 / 2)
    mass *= np.einsum("i,j,k,l->ijkl", *[w / 2] * 4)

    grid = grid_posterior(F, data, prior, refine=0.5)
    assert list(grid.mean) == list(prior)[:free]
    assert grid.log_evidence == pytest.approx(np.log(mass.sum()), abs=1e-3)
    for name, values in zip(grid.mean, np.meshgrid(*axes, indexing="ij"), strict=False):
        mean = np.average(values, weights=mass)
        assert grid.mean[name] == pytest.approx(mean, abs=1e-3 * grid.std[name])
        assert grid.std[name] == pytest.approx(np.average((values - mean) ** 2, weights=mass) ** 0.5, rel=1e-3)


def test_the_grid_finds_a_needle_and_its_laplace_evidence():
    snr = 800  # At 200 the posterior is still 1 % wider than the Fisher matrix says.
    truth = np.array(list(problem.injection(snr).values()))
    slopes = np.array([waveform(*(truth + step)) - waveform(*(truth - step)) for step in 1e-6 * np.eye(4)]) / 2e-6
    covariance = np.linalg.inv(inner(slopes[:, None], slopes))
    prior = {**PRIOR, "amplitude": (0.1, 1000)}
    volume = np.prod(np.diff(list(prior.values())))

    grid = grid_posterior(F, waveform(*truth), prior)
    widths = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(list(grid.std.values()), widths, rtol=0.002)
    assert (np.abs(list(grid.mean.values()) - truth) < 0.05 * widths).all()
    laplace = snr**2 / 2 + np.log(np.sqrt(np.linalg.det(2 * np.pi * covariance)) / volume)
    assert grid.log_evidence == pytest.approx(laplace, abs=0.01)


def test_the_grid_resolves_the_ridge():
    data, prior = STUDY.data(20), {**PRIOR, "amplitude": (0.1, 300)}
    grid, finer = grid_posterior(F, data, prior), grid_posterior(F, data, prior, refine=1.4)
    assert np.interp(0.05, *grid.cdf["f0"]) > 0.05  # There is mass far down the ridge.
    assert grid.std == pytest.approx(finer.std, rel=0.01)
    assert grid.log_evidence == pytest.approx(finer.log_evidence, abs=0.01)


def test_the_grid_refuses_a_prior_that_it_cannot_integrate():
    with pytest.raises(ValueError, match="low, high"):
        grid_posterior(F, STUDY.data(5), {**PRIOR, "f0": (0.01, 1, "log")})


# ---- The figures and tables


def test_fig01_picks_the_worst_training_point_each_time(result):
    picks, some = greedy_templates(result), templates(problem.training_points()[::37])
    assert (result("fig01")["alpha"][0], result("fig01")["f0"][0]) == (0.02, 0.01)
    for m in (1, 5, 9, 30):
        assert projection_errors(picks[m : m + 1], picks[:m])[0] >= projection_errors(some, picks[:m]).max() - 1e-12


def test_fig02_has_54_vectors_and_the_error_of_each_next_pick(result):
    data, picks = result("fig02"), greedy_templates(result)
    assert data["size"] == len(data["error"]) == 54
    assert data["error"][-1] <= 1e-12 < data["error"][-2]
    expected = [projection_errors(picks[m : m + 1], picks[:m])[0] for m in range(1, 54)]
    np.testing.assert_allclose(data["error"][:-1], expected, rtol=0.02)


def test_fig03_puts_each_node_at_the_largest_error(result):
    data = {key: np.array(value) for key, value in result("fig03").items()}
    j = len(data["nodes"]) - 1
    assert data["nodes"][0] == F[np.abs(waveform(0.02, 0.01)).argmax()]
    np.testing.assert_array_equal(data["e2"], STUDY.basis.basis[j])
    np.testing.assert_allclose(data["interpolant"], interpolate(data["e2"][None], j)[0], atol=1e-14)
    assert data["nodes"][-1] == F[np.abs(data["interpolant"] - data["e2"]).argmax()]
    assert np.ptp(data["interpolant"]) > np.ptp(data["e2"]) / 5  # A flat one would explain nothing.


def test_fig04_has_the_nodes_of_the_textbook_algorithm(result):
    basis, nodes = STUDY.basis.basis, []
    for m, vector in enumerate(basis):
        guess = np.linalg.solve(basis[:m, nodes].T, vector[nodes]) @ basis[:m] if m else 0
        nodes.append(np.abs(vector - guess).argmax())
    data = result("fig04")
    assert data["nodes"] == list(F[nodes])
    expected = np.abs(templates(itertools.product((0.02, 2), (0.01, 1)))) * np.sqrt(4 * DF)
    np.testing.assert_allclose(data["waveforms"], expected, atol=1e-12)


@pytest.mark.parametrize("m", [1, 20, 54])
def test_fig05_errors_equal_those_on_all_bins(result, m):
    data, h, basis = result("fig05"), templates(STUDY.points()), STUDY.basis.basis[:m]
    missed = h - interpolate(h, m)
    assert data["projection"][m - 1] == pytest.approx(projection_errors(h, basis).max(), rel=1e-5, abs=0)
    assert data["interpolation"][m - 1] == pytest.approx(inner(missed, missed).max(), rel=1e-5, abs=0)
    inverse = np.linalg.inv(basis[:, STUDY.rule.linear.indices[:m]])
    assert data["lebesgue"][m - 1] == pytest.approx(np.linalg.norm(inverse, 2))
    assert data["projection"][m - 1] <= data["interpolation"][m - 1] <= data["bound"][m - 1]


def test_fig06_weights_give_the_overlap(result):
    data, h = result("fig06"), waveform(0.7, 0.4)
    for name, s in (("noise_free", waveform(**problem.injection(10))), ("noisy", STUDY.data(10))):
        w = np.array(data[name]["real"]) + 1j * np.array(data[name]["imag"])
        assert (w @ h[np.searchsorted(F, data["nodes"])]).real == pytest.approx(inner(s, h), abs=1e-5)


@pytest.mark.parametrize("m", [3, 30, 54])
def test_fig07_errors_equal_those_on_all_bins(result, m):
    h, rng = templates(STUDY.points()), STUDY.rng("pure noise")
    missed = h - interpolate(h, m)
    noise = [np.abs(inner(problem.white_noise(rng), missed)).max() for _ in range(SIZES.noise_draws)]
    expected = {
        "signal": np.abs(inner(templates([(1, 0.25)]), missed)).max(),
        "self_overlap": np.abs(inner(h, missed)).max(),
        "noise_least": min(noise),
        "noise_most": max(noise),
    }
    assert {key: result("fig07")[key][m - 1] for key in expected} == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("tc", [-2, 0, 0.5])
def test_fig08_errors_equal_those_on_all_bins(result, tc):
    data, h, shift = result("fig08"), templates(STUDY.points()), np.exp(-2j * np.pi * F * tc)
    at = np.abs(np.subtract(data["tc"], tc)).argmin()
    fixed, moving = (
        np.abs(inner(STUDY.data(10), g - h * shift)).max() for g in (interpolate(h * shift), interpolate(h) * shift)
    )
    assert data["noisy"]["fixed_time"][at] == pytest.approx(fixed, rel=1e-5)
    assert data["noisy"]["interpolated"][at] == pytest.approx(moving, abs=2e-5)  # The spline in tc adds a little.


def test_fig09_follows_the_grid(result):
    for curves in (result("fig09")[name] for name in problem.BOUNDS):
        np.testing.assert_allclose(curves["full"], curves["grid"], atol=0.03)
        np.testing.assert_allclose(curves["roq"], curves["grid"], atol=0.03)
        assert (curves["grid"][0], curves["grid"][-1]) == pytest.approx((0, 1))


def test_fig10_follows_the_grid(result):
    data, grid = result("fig10"), posteriors.reference(STUDY, 4, 10)
    assert list(data["counts"]) == ["full", "fixed_time", "interpolated"]
    for counts, name in itertools.product(data["counts"].values(), ("alpha", "f0", "tc")):
        expected = np.interp(data["edges"][name][1:], *grid.cdf[name])
        assert len(counts) == 4 + 6
        for marginal in (counts[name], np.sum(counts[f"{name}, amplitude"], axis=1)):
            np.testing.assert_allclose(np.cumsum(marginal) / data["samples"], expected, atol=0.04)


@pytest.mark.parametrize(("name", "methods"), [("table1", 2), ("table2", 3)])
def test_the_tables_agree_with_the_grid(result, folder, name, methods):
    rows, page = result(name)["rows"], (folder / f"{name}.md").read_text(encoding="utf-8")
    assert [row["snr"] for row in rows] == [5, 10, 20, 40]
    for row in rows:
        assert len(row["methods"]) == methods
        for run in row["methods"].values():
            assert f"{run['mean']['f0']:.4f} ± {run['std']['f0']:.4f} | {run['mean']['alpha']:.4f}" in page
            for parameter, width in row["grid"]["std"].items():
                assert run["mean"][parameter] == pytest.approx(row["grid"]["mean"][parameter], abs=0.1 * width)
                assert run["std"][parameter] == pytest.approx(width, rel=0.1)


def test_digits_are_those_of_the_papers_log_likelihood(result):
    data, samples = STUDY.data(5, 2), posteriors.compared(STUDY, 2, 5)["full"].samples[::8]
    h = np.array([waveform(*point, amplitude=problem.injection(5)["amplitude"]) for point in samples])
    chi_squared = inner(data - h, data - h)
    digits = -np.log10(np.abs(2 * inner(data, interpolate(h) - h)) / chi_squared)
    expected = {"median": np.median(digits), "least": digits.min()}
    assert result("table1")["rows"][0]["methods"]["roq"]["digits"] == pytest.approx(expected, abs=0.05)


def test_the_basis_with_tc_is_near_the_rank_of_shifted_waveforms(result):
    """No basis is smaller than an SVD of the same mean error. Bounding the worst error takes some more vectors."""
    rng = np.random.default_rng(0)
    points = np.column_stack([np.geomspace(0.02, 2, 600), rng.uniform(0.01, 1, 600), rng.uniform(-0.5, 0.5, 600)])
    powers = np.linalg.svd(templates(points), compute_uv=False) ** 2
    rank = np.sum(np.cumsum(powers[::-1]) > 1e-12 * powers.sum())
    data = result("tc_basis")
    assert data["nodes_without_tc"] < rank <= data["nodes"][0] < 1.5 * rank


def test_fig11_and_fig12_are_made_of_the_same_runs(result):
    times, ratios = result("fig11"), result("fig12")
    assert {name: np.shape(runs) for name, runs in times["seconds"].items()} == {
        "roq": (3, 2),
        "local": (3, 2),
        "tuned": (3, 2),
        "numpy": (2, 2),
        "numpy_roq": (2, 2),
    }
    assert times["calls_per_step"] > 0.9  # Or a step would be cheap only for skipping the likelihood.
    assert times["local_parts"] > 1
    compiled = {"tuned": ("tuned", "roq"), "local": ("tuned", "local")}
    for name, compared in (compiled | {"numpy": ("numpy", "roq"), "numpy_roq": ("numpy", "numpy_roq")}).items():
        pairs = zip(*(times["seconds"][each] for each in compared), strict=False)
        expected = [(slow[0] / fast[0] + slow[1] / fast[1]) / 2 for slow, fast in pairs]
        assert ratios["paper"][name]["mean"] == pytest.approx(expected)
    assert ratios["just_enough"]["nodes"] <= ratios["just_enough"]["bins"] < ratios["paper"]["bins"] == 1025


def test_the_short_segment_is_just_enough_for_the_source():
    def lost(duration, rate):
        """The shares of the energy outside the segment, for the latest arrival, and above half the rate."""
        t, power = np.arange(-32, 32, 1 / 64), np.abs(waveform(1, 0.25)) ** 2
        energy = rb.sine_gaussian_time(t, 1, 0.25, tc=2) ** 2
        return energy[np.abs(t) > duration / 2].sum() / energy.sum(), power[rate / 2 < F].sum() / power.sum()

    duration, rate = timing.just_enough()
    assert max(lost(duration, rate)) < 1e-12 < min(lost(duration / 2, rate / 2))


def test_startup_is_counted_in_calls_of_each_baseline(monkeypatch):
    """On a clock that moves only by a known price for each piece of work."""
    clock = [0.0]

    def spend(seconds):
        clock[0] += seconds

    def make_interpolated(rule, data):
        spend(6000)
        return lambda thetas: spend(1 * len(thetas))

    monkeypatch.setattr(timing, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    monkeypatch.setattr(timing, "unit_costs", timing.unit_costs.__wrapped__)
    monkeypatch.setattr(timing, "NumpyLikelihood", lambda *_: lambda theta: spend(300))
    monkeypatch.setattr(rb, "FullLikelihood", lambda *_: lambda thetas: spend(10 * len(thetas)))
    monkeypatch.setattr(problem, "interpolated", make_interpolated)
    monkeypatch.setattr(problem, "fixed_time_weights", lambda *_: spend(600))

    data = paper.startup(STUDY)
    assert data["call"] == {"roq": 1, "tuned": 10, "numpy": 300}
    assert data["weights"] == {
        "fixed_time": {"seconds": 600, "evaluations": {"tuned": 60, "numpy": 2}},
        "interpolated": {"seconds": 6000, "evaluations": {"tuned": 600, "numpy": 20}},
    }


def test_the_default_rule_is_accurate_over_the_whole_prior(result):
    assert 0 < result("accuracy")["rules"]["default"]["error"] <= 1e-3


def test_pp_is_inside_its_band(result):
    data = result("pp")
    assert list(data["ranks"]) == list(PRIOR)
    for name, ranks in data["ranks"].items():
        below = np.arange(len(ranks)) / len(ranks) - np.sort(ranks)
        assert len(ranks) == SIZES.injections
        assert max(-below.min(), below.max() + 1 / len(ranks)) == pytest.approx(data["distance"][name])
        assert data["distance"][name] < data["band"]
    assert data["band"] == pytest.approx(np.sqrt(np.log(2 / 0.0025) / (2 * SIZES.injections)), rel=0.05)


# ---- The KS tests


def test_fasano_franceschini_equals_counting_quadrants():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(70, 2)).round(1), rng.normal(0.3, size=(45, 2)).round(1)  # With ties, as chains have.

    def shares(sample, point):
        return np.bincount((sample > point) @ [1, 2], minlength=4) / len(sample)

    gaps = [max(np.abs(shares(a, point) - shares(b, point)).max() for point in points) for points in (a, b)]
    assert ks.fasano_franceschini(a, b)[0] == pytest.approx(np.mean(gaps))
    assert ks.fasano_franceschini(a, a) == (0, 1)


def test_fasano_franceschini_has_its_false_alarm_rate_and_sees_what_marginals_cannot():
    rng = np.random.default_rng(0)

    def sample(correlation):
        return rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], 400)

    assert 0.02 < np.mean([ks.fasano_franceschini(sample(0.5), sample(0.5))[1] < 0.05 for _ in range(500)]) < 0.09
    tests = ks.marginal_tests(sample(0.7), sample(-0.7), ["x", "y"])
    assert tests["x, y"]["p"] < 1e-6 and min(tests["x"]["p"], tests["y"]["p"]) > 0.01


def test_ks_is_blind_with_one_seed_and_fair_with_two(result):
    for count, method, marginals in (("two", "roq", 3), ("four", "interpolated", 10)):
        case = result("ks")[count]
        same, independent = (case[kind]["tests"][method].values() for kind in ("same_seed_short", "independent"))
        assert case["same_seed_short"]["samples"] == 1000
        assert [test["p"] for test in same] == [1] * marginals
        assert all(test["statistic"] > 0 and test["p"] > 0.01 / marginals for test in independent)


def test_the_papers_short_ks_test_is_made_on_chains_that_differ(result):
    thinned, consecutive = (result("ks")["four"]["short_chains"][key] for key in ("thinned", "consecutive"))
    assert thinned["samples"] == consecutive["samples"] == 1000
    # For two samples of 1,000 independent points, the median of D is 0.83 sqrt(2 / 1000), and a little more in 2D.
    assert 0.02 < thinned["statistic"][1] < 0.08 < consecutive["statistic"][1]
    assert consecutive["p"][1] < 0.01 < thinned["p"][1] < 1


# ---- The claims and the gallery


def verdicts(name, data):
    return [claim["agrees"] for claim in claims.judge({name: data})]


def test_noise_is_not_held_against_the_papers_figure_8(result):
    of_errors = claims.judge({"fig08": result("fig08")})[:3]
    judged = [(c["claim"].split(", ")[1], c["source"], c["agrees"]) for c in of_errors]
    assert judged == [("no noise", "paper", True), ("no noise", "paper", True), ("in noise", "project", False)]


def test_identical_chains_do_not_agree_with_a_p_of_one_half(result):
    data = result("ks")
    for quartiles, agrees in (([1, 1, 1], False), ([0.2, 0.5, 0.8], True), ([0, 0, 0], False)):
        data["four"]["short_chains"]["thinned"]["p"] = quartiles
        assert verdicts("ks", data)[1] == agrees


def test_digits_orders_of_magnitude_and_the_basis_with_tc_can_go_either_way(result):
    table = result("table1")
    for median, agrees in ((11.2, True), (10.2, False)):
        table["rows"][0]["methods"]["roq"]["digits"]["median"] = median
        assert verdicts("table1", table)[2] == agrees
    seconds = {"roq": [[1], [10]], "tuned": [[25], [250]], "numpy": [[90], [900]], "numpy_roq": [[1], [10]]}
    assert verdicts("fig11", {"seconds": seconds, "steps": [10, 100]}) == [True, False, True]
    assert verdicts("fig11", {"seconds": seconds, "steps": [10, 1000]}) == [True, False, False]
    assert verdicts("tc_basis", {"windows": [0.1, 0.5], "nodes": [66, 120], "nodes_without_tc": 60}) == [True, False]


def test_the_nodes_the_phase_the_weights_and_the_ks_statistic_can_go_either_way(result):
    assert verdicts("fig04", result("fig04")) == [True]
    assert verdicts("fig04", result("fig04") | {"nodes": F[::20]}) == [False]
    assert verdicts("fig05", result("fig05"))[2:] == [False]
    assert verdicts("fig05", result("fig05") | {"other_phase": {"median": 1e-13, "most": 1}})[2:] == [True]
    changes = np.array(result("fig08")["weight_change"])
    assert changes[80] == 0 and verdicts("fig08", result("fig08"))[3:] == [False]
    assert verdicts("fig08", result("fig08") | {"weight_change": changes / 100})[3:] == [True]
    data = result("ks")
    for statistic, agrees in ((0.012, True), (0.05, False)):
        data["four"]["short_chains"]["thinned"]["statistic"][1] = statistic
        assert verdicts("ks", data)[3] == agrees


def test_a_phase_is_a_complex_constant_only_for_many_cycles():
    basis = STUDY.basis.basis
    many, few = errors.phase_errors(basis, np.array([[1.8, 0.8], [0.5, 0.05]]))
    assert many < 1e-11 and few > 1e-3


def test_the_speed_up_is_judged_like_with_like_and_has_its_spread():
    def ratio(mean):
        return {"mean": [mean], "least": [mean - 1], "most": [mean + 2]}

    case = {"numpy": ratio(500), "numpy_roq": ratio(5), "tuned": ratio(21)}
    judged = claims.judge({"fig12": {"paper": case, "just_enough": case}})
    assert [(claim["ours"], claim["agrees"]) for claim in judged] == [
        ("5.0 (4.0 to 7.0)", False),
        ("21.0 (20.0 to 23.0)", True),
    ] * 2


def test_a_claim_fails_when_the_data_do(result):
    assert verdicts("fig02", result("fig02")) == [True]
    assert verdicts("fig02", {"size": 55}) == [False]
    assert verdicts("pp", result("pp")) == [True]
    assert verdicts("pp", result("pp") | {"distance": {"tc": 0.5}}) == [False]
    for moment in ("mean", "std"):
        table = result("table2")
        assert verdicts("table2", table)[1:] == [True, True]
        table["rows"][2]["methods"]["interpolated"][moment]["tc"] += 0.25 * table["rows"][2]["grid"]["std"]["tc"]
        assert verdicts("table2", table)[1:] == [True, False]


def test_the_gallery_links_every_file(result, folder):
    for name in paper.EXPERIMENTS:
        result(name)
    links = set(re.findall(r"\]\((.+?)\)", (folder / "README.md").read_text(encoding="utf-8")))
    latex = {link.replace(".md", ".tex") for link in links}
    assert links | latex | {"README.md"} == {path.name for path in folder.glob("[!.]*")} == set(recorded(folder))
    assert len(links) == len(paper.EXPERIMENTS) + 1
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in folder.glob("*.png"))


def test_a_latex_table_has_the_cells_of_its_markdown(result, folder, tmp_path):
    tables = [name for name, experiment in paper.EXPERIMENTS.items() if experiment.file.endswith(".md")]
    run = [result(name) for name in tables][1]["rows"][0]["methods"]["fixed_time"]
    row = rf" & ROQ, $t_c$ = 0 rule & {run['mean']['f0']:.4f} $\pm$ {run['std']['f0']:.4f} & "
    assert row in (folder / "table2.tex").read_text(encoding="ascii")
    labels = re.findall(r"\\label\{(.*)\}", "".join((folder / f"{name}.tex").read_text() for name in tables))
    assert labels[:3] == ["tab:table1", "tab:table1-2", "tab:table2"] and len(set(labels)) == len(labels)
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex to compile the tables")
    inputs = "".join(rf"\input{{{folder / name}}}\clearpage" for name in tables)
    (tmp_path / "all.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{inputs}\end{{document}}")
    subprocess.run(["pdflatex", "-halt-on-error", "all.tex"], cwd=tmp_path, check=True, capture_output=True)


def texts(path):
    """Each piece of text in an SVG file."""
    elements = ElementTree.parse(path).iter("{http://www.w3.org/2000/svg}text")
    return ["".join(part.strip("\n ") for part in element.itertext()).replace("\xa0", " ") for element in elements]


@pytest.mark.slow
def test_redraw_computes_nothing_and_takes_every_label_from_the_data(result, folder, tmp_path, monkeypatch):
    for name in paper.EXPERIMENTS:
        result(name)
    results = store.read(folder)
    for name in paper.SNRS:
        results["experiments"][name]["snr"] = 77
    (tmp_path / "results.json").write_text(json.dumps(results))
    monkeypatch.setattr(paper, "run", None)
    monkeypatch.setattr(rb, "sine_gaussian", None)
    paper.main(["--out", str(tmp_path), "--redraw", "--format", "svg"])
    assert store.read(tmp_path)["experiments"] == results["experiments"]
    assert len(list(tmp_path.glob("*.svg"))) == len(list(folder.glob("*.png")))
    for path in tmp_path.glob("*.svg"):
        labelled = set(re.findall(r"SNR (\d+)", " ".join(texts(path))))
        assert labelled == ({"77"} if path.name[:5] in paper.SNRS else set()), path.name
    assert "at SNR 77" in (tmp_path / "accuracy.md").read_text(encoding="utf-8")
