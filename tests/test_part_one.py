"""Part I of roq_burst.py with the rest cut off: it works, and the tuned paths of the later parts equal it."""

import ast
import importlib.util
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numba import njit
from test_examples import run

import roq_burst as rb
from roq_paper.grid import grid_posterior

F = np.fft.rfftfreq(256, 1 / 16)
SHAPE = {"alpha": (0.5, 1.5), "f0": (0.2, 1.0)}
PRIOR = {**SHAPE, "tc": (-0.5, 0.5), "amplitude": (1, 30)}
TRUTH = {"alpha": 1.0, "f0": 0.5, "tc": 0.1, "amplitude": 20.0}
TEXT = re.split(r"^# End of Part I", Path(rb.__file__).read_text(encoding="utf-8"), flags=re.M)[0]


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    path = tmp_path_factory.mktemp("cut") / "part_one.py"
    path.write_text(TEXT, encoding="utf-8")
    spec = importlib.util.spec_from_file_location("part_one", path)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def draws(ranges, count):
    return np.random.default_rng(1).uniform(*np.transpose(list(ranges.values())), (count, len(ranges)))


def interpolant(module, rows):
    return module.empirical_interpolation(module.greedy_basis(rows).basis)


def test_it_is_short_and_whole_and_leaves_numbas_internals_alone(paper):
    assert len(TEXT.splitlines()) < 900
    assert all(hasattr(paper, name) for name in paper.__all__)
    assert not re.search(r"_nrt|numba\.core|intrinsic\(|targetoptions|_cache\b", TEXT)


def test_no_later_part_replaces_anything_of_it():
    def assigned(text):
        tops = ast.parse(text).body
        names = {top.name for top in tops if isinstance(top, ast.FunctionDef | ast.ClassDef)}
        targets = [t for top in tops if isinstance(top, ast.Assign) for t in top.targets]
        return names | {target.id for target in targets if isinstance(target, ast.Name)}

    assert assigned(TEXT) & assigned(Path(rb.__file__).read_text(encoding="utf-8").removeprefix(TEXT)) == set()


def test_its_fisher_matrix_is_that_of_central_differences_in_time(paper, coloured):
    t = np.fft.fftfreq(256) * 16
    theta = np.array([0.9, 0.45, 0.2, 15.0])

    def transform(point):
        return np.fft.rfft(paper.sine_gaussian_time(t, *point)) / 16

    slopes = np.array([transform(theta + step) - transform(theta - step) for step in 1e-5 * np.eye(4)]) / 2e-5
    expected = paper.inner_product(slopes[:, None], slopes, F, 1 + F)
    scales = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    np.testing.assert_allclose(paper.PaperLikelihood(*coloured).fisher(theta) / scales, expected / scales, atol=1e-5)


def test_the_fisher_matrix_has_the_sign_of_a_delay():
    """A sine-Gaussian's own parameters are all uncorrelated with tc. A parameter that delays it is not."""

    def delayed(f, delay):
        return rb.sine_gaussian(f, 1.0, 0.5) * np.exp(-2j * np.pi * f * delay)

    fisher = rb.FullLikelihood(delayed, F, 0 * F).fisher([0.3, 0.1, 2.0])
    assert fisher[0, 1] == pytest.approx(fisher[1, 1], rel=1e-5) and fisher[1, 1] > 10


def test_its_waveform_equals_the_tuned_one(paper):
    tuned = njit(lambda f, *values: rb.sine_gaussian(f, *values))
    f = np.linspace(-8, 8, 999)
    for alpha, f0, tc, amplitude, phase in draws({**PRIOR, "alpha": (0.02, 2), "phase": (0, 6)}, 30):
        h = paper.sine_gaussian(f, alpha, f0, tc, amplitude, phase)
        np.testing.assert_allclose(tuned(f, alpha, f0, tc, amplitude, phase), h, rtol=1e-12, atol=1e-300)


@pytest.mark.parametrize("ranges", [SHAPE, PRIOR])
def test_its_greedy_picks_what_the_streamed_one_does(paper, ranges):
    training = np.array([0 * F, *(rb.sine_gaussian(F, *point) for point in draws(ranges, 3000))])
    untouched = training.copy()
    plain, streamed = paper.greedy_basis(training, 1e-10), rb.streamed_basis(training, 1e-10)
    assert plain.indices.tolist() == streamed.indices.tolist()
    np.testing.assert_allclose(plain.basis, streamed.basis, atol=1e-8)
    assert np.array_equal(training, untouched)
    with pytest.raises(ValueError, match="every training waveform is zero"):
        paper.greedy_basis(np.zeros((3, 5)))


def test_the_tuned_quadratures_equal_eq_25_with_the_weights_of_the_shifted_data():
    rule, psd = rb.build_rule(rb.sine_gaussian, F, SHAPE), 1 + F
    data = rb.sine_gaussian(F, **TRUTH) + rb.gaussian_noise(F, psd, 1)
    like = rb.ROQLikelihood(rule, data, psd, (-1, 1))
    h = rb.sine_gaussian(rb.part_nodes(like.tables, 0), 0.8, 0.4, phase=1.0)
    for tc in (-1.0, 0.123):
        weights = rb.roq_weights(rule.linear, data * np.exp(2j * np.pi * F * tc), np.where(F == 0, 2, 4) / 16 / psd)
        expected = rb._quadrature(like.weights_at(tc), h)
        assert expected == pytest.approx(weights @ h[: weights.size], abs=1e-5)
        assert rb.part_overlap(like.tables, 0, tc, h) == pytest.approx(expected, abs=1e-12)


def test_weights_serve_any_grid_and_any_covariance(paper):
    rng = np.random.default_rng(0)
    basis, data = rng.normal(size=(2, 5, 40)) + 1j * rng.normal(size=(2, 5, 40))
    nodes, h, bin_weights = paper.empirical_interpolation(basis), rng.normal(size=5) @ basis, rng.random(40)
    expected = np.sum(bin_weights * data.conj() * h, axis=1)
    np.testing.assert_allclose(paper.roq_weights(nodes, data, bin_weights) @ h[nodes.indices], expected)
    assert paper.roq_weights(nodes, data[0]) @ h[nodes.indices] == pytest.approx(np.vdot(data[0], h))
    with pytest.raises(ValueError, match=r"data has shape \(39,\), but there are 40 bins"):
        paper.roq_weights(nodes, data[0, 1:])


def test_the_inner_product_is_parsevals(paper):
    t = np.arange(256) / 16
    a, b = np.exp(-((t - 8) ** 2)), np.exp(-((t - 7) ** 2)) * np.cos(t)  # Both have power at 0 Hz.
    assert paper.inner_product(np.fft.rfft(a) / 16, np.fft.rfft(b) / 16, F, 3.0) == pytest.approx(2 / 3 * a @ b / 16)
    assert paper.inner_product(np.eye(F.size)[:3], F + 1, F, [1, np.inf, *[2] * 127]).tolist() == [1 / 8, 0, 9 / 64]


@pytest.mark.parametrize("f", [np.arange(0, 8.0), np.arange(20, 22, 0.25), np.arange(8) / 64])
def test_noise_has_unit_variance_along_any_unit_template_at_any_spacing(paper, f):
    rng, psd = np.random.default_rng(0), np.where(np.arange(8) == 5, np.inf, 1e-46 * (1 + f))
    noise = np.array([paper.gaussian_noise(f, psd, rng) for _ in range(2000)])
    for h in (np.eye(8)[0], np.exp(1j * f), 1j * np.eye(8)[3]):
        overlaps = paper.inner_product(noise, h, f, psd) / np.sqrt(paper.inner_product(h, h, f, psd))
        assert overlaps.std() == pytest.approx(1, abs=0.05)
    assert not noise[:, 5].any() and not noise[:, f == 0].imag.any()
    assert np.array_equal(paper.gaussian_noise(f, psd, 3), rb.gaussian_noise(f, psd, 3))


@pytest.fixture(scope="module")
def coloured(paper):
    """The arguments of a PaperLikelihood in coloured noise."""
    rows = np.array([paper.sine_gaussian(F, *point) for point in draws(PRIOR, 4000)])
    data = paper.sine_gaussian(F, **TRUTH) + paper.gaussian_noise(F, 1 + F, 1)
    return interpolant(paper, rows), F, data, 1 + F, PRIOR, interpolant(paper, abs(rows) ** 2)


def test_the_likelihood_with_a_psd_and_tc_is_the_full_one(paper, coloured):
    like, full = paper.PaperLikelihood(*coloured), rb.FullLikelihood(rb.sine_gaussian, F, *coloured[2:4])
    thetas = draws(PRIOR, 50)[::-1] * 0.999 + 0.001 * np.array(list(TRUTH.values()))
    np.testing.assert_allclose(list(map(like, thetas)), full(thetas), atol=1e-3)
    np.testing.assert_allclose(like.fisher(thetas[0]), full.fisher(thetas[0]), rtol=1e-5, atol=1e-5)
    assert like([1, 0.5, 0.6, 20]) == -np.inf


def test_a_likelihood_that_would_be_wrong_is_refused(paper, coloured):
    linear, _, data, psd, _, quadratic = coloured
    with pytest.raises(ValueError, match=r"off by .* tc included"):
        paper.PaperLikelihood(linear, F, data, psd, PRIOR | {"tc": (-5, 5)}, quadratic)
    with pytest.raises(ValueError, match="needs quadratic="):
        paper.PaperLikelihood(linear, F, data, psd, PRIOR)
    like = paper.PaperLikelihood(*coloured)
    for prior, start, cause in (
        (PRIOR | {"f0": (0.1, 1)}, TRUTH, "f0 is wider"),
        (SHAPE, TRUTH, "prior must have alpha, f0, tc, amplitude"),
        (PRIOR, TRUTH | {"tc": 3}, "zero or NaN at the start"),
    ):
        with pytest.raises(ValueError, match=cause):
            paper.fisher_metropolis(like, prior, 10, start=start)


@pytest.mark.filterwarnings("ignore::roq_burst.ChainWarning")
def test_metropolis_with_the_fisher_proposal_is_this_chain(paper, coloured):
    like, prior = paper.PaperLikelihood(*coloured), PRIOR | {"tc": 0.1}
    chain = rb.metropolis(like, prior, 2000, 5, start=TRUTH, proposal="fisher", burn=0)
    samples = paper.fisher_metropolis(like, prior, 2000, np.random.SeedSequence(5).spawn(1)[0], start=TRUTH)
    assert 0.2 < chain.acceptance < 0.7
    for name in PRIOR:
        np.testing.assert_allclose(chain[name], samples[name], rtol=1e-9)


@pytest.mark.filterwarnings("error::UserWarning")  # A chain that moves well draws no warning.
def test_its_steps_have_the_inverse_fisher_matrix_or_else_the_priors_variance(paper):
    flat, covariance = njit(lambda theta, state: 0.0), np.array([[4.0, -0.9], [-0.9, 0.25]])
    like = SimpleNamespace(names=("x", "y"), kernel=flat, state=(), fisher=lambda _: np.linalg.inv(covariance))
    samples = paper.fisher_metropolis(like, {"x": (-1e5, 1e5), "y": (-3e3, 3e3)}, 20_000, 1, start={"x": 0, "y": 0})
    np.testing.assert_allclose(np.cov(np.diff([samples["x"], samples["y"]])), covariance, rtol=0.04)

    like.fisher = lambda _: np.zeros((2, 2))
    x = paper.fisher_metropolis(like, {"x": (0, 5), "y": 1}, 20_000, 1, start={"x": 2})["x"]
    mean_step = np.sqrt(2 / np.pi / 12)  # In widths of the prior. That is also the chance that it leaves the prior.
    assert np.mean(np.diff(x) == 0) == pytest.approx(mean_step, abs=0.01)


@pytest.mark.parametrize("shape", [(5,), (2, 3, 5), (0, 5)])
def test_a_training_set_or_a_basis_must_be_a_matrix(paper, shape):
    for function in (paper.greedy_basis, paper.empirical_interpolation):
        with pytest.raises(ValueError, match="one waveform per row"):
            function(np.ones(shape))


def test_a_nan_stops_the_chain(paper):
    kernel = njit(lambda theta, state: 0.0 if theta[0] < 0.9 else np.nan)
    like = SimpleNamespace(names=("x",), kernel=kernel, state=(), fisher=lambda theta: np.eye(1))
    with pytest.raises(ValueError, match=r"NaN or \+inf at x=0\.9"):
        paper.fisher_metropolis(like, {"x": (0, 1)}, 1000, 1, start={"x": 0.5})
    with pytest.raises(ValueError, match="the Fisher matrix holds NaN"):
        paper.fisher_metropolis(
            SimpleNamespace(**vars(like) | {"fisher": lambda _: [[np.nan]]}), {"x": (0, 1)}, 9, start={"x": 0}
        )


def test_a_chain_that_hardly_moves_warns(paper, coloured):
    with pytest.warns(UserWarning, match="steps were accepted"):
        paper.fisher_metropolis(paper.PaperLikelihood(*coloured), PRIOR, 5000, 1, start=TRUTH | {"amplitude": 1})


def test_four_stages_gets_the_papers_posterior(paper, monkeypatch):
    monkeypatch.setitem(sys.modules, "roq_burst", paper)
    found = run("four_stages.py")
    f, prior = np.fft.rfftfreq(2048, 1 / 64), {"alpha": (0.02, 2), "f0": (0.01, 1), "tc": (-0.5, 0.5)}
    data = rb.sine_gaussian(f, 1, 0.25, 0.1, 7.85) + rb.gaussian_noise(f, 1.0, 1)
    grid = grid_posterior(f, data, prior | {"amplitude": (0.1, 10)}, refine=0.5)
    for name, width in grid.std.items():
        assert found[name] == pytest.approx([grid.mean[name], width], abs=0.05 * width)


@pytest.mark.slow
def test_pulsar_timing(paper, monkeypatch):
    monkeypatch.setitem(sys.modules, "roq_burst", paper)
    found = run("pulsar_timing.py")
    assert found["nodes"][0] < found["nodes"][1] / 10
    assert found["largest error in log L at the samples"][0] < 1e-3
    for name in ("width", "f0", "tc", "amplitude"):
        mean, width, injected = found[name]
        assert abs(mean - injected) < 3 * width < injected / 2
