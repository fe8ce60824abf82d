"""Tests of roq_burst.py. Those that need Hypothesis, LAL, Dask or bilby's noise curves skip without."""

import _thread
import dataclasses
import functools
import importlib.util
import json
import math
import multiprocessing
import os
import pickle
import re
import subprocess
import sys
import threading
import time
import types
from collections import namedtuple
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from signal import SIGINT, default_int_handler
from signal import signal as set_handler

import numba
import numpy as np
import pytest
from numba import njit
from scipy import integrate, special, stats

import roq_burst as rb

pytestmark = pytest.mark.filterwarnings("ignore::roq_burst.ChainWarning", "ignore::roq_burst.RuleWarning")

HERE = Path(rb.__file__).resolve().parent
F = np.fft.rfftfreq(2048, 1 / 64)
BOUNDS = {"alpha": (0.02, 2.0), "f0": (0.01, 1.0)}
PRIOR = {**BOUNDS, "tc": (-2, 2), "amplitude": (0.1, 50)}
SMALL_F = np.fft.rfftfreq(256, 1 / 16)
SMALL = {"alpha": (0.5, 1.5), "f0": (0.2, 1.0)}
BAND = np.arange(20.0, 1025.0)  # One second of a ground-based detector.
PHASE = (0, 2 * np.pi)
FAMILIES = {
    "alpha": (rb.sine_gaussian, {"alpha": (0.003, 0.03), "f0": (50, 300)}),
    "q": (rb.sine_gaussian_q, {"f0": (32, 512), "q": (2, 15), "phase": PHASE}),
    "pulse": (rb.gaussian_pulse, {"alpha": (5e-4, 5e-3)}),
    "damped": (rb.damped_sinusoid, {"f0": (64, 400), "q": (2, 10), "phase": PHASE}),
}


def plain_model(f, alpha, f0):
    """The sine-Gaussian, straight from its formula."""
    below, above = (np.exp(-2 * (np.pi * alpha * (f + shift)) ** 2) for shift in (-f0, f0))
    return -1j * alpha * np.sqrt(np.pi / 2) * (below - above)


compiled_model = njit(lambda f, alpha, f0: rb.sine_gaussian(f, alpha, f0))


def inner(f, a, b, psd=1.0):
    return 4 * (f[1] - f[0]) * np.sum(np.where(f == 0, 0.5, 1) * (a * np.conj(b)).real / psd)


def direct(model, f, data, theta, psd=1.0):
    h = theta[-1] * model(f, *theta[:-2]) * np.exp(-2j * np.pi * f * theta[-2])
    return inner(f, data, h, psd) - inner(f, h, h, psd) / 2


def noise(f, psd=1.0, seed=0):
    z = np.random.default_rng(seed).normal(size=(2, f.size))
    return (z[0] + 1j * z[1]) * np.sqrt(np.where(np.isinf(psd), np.min(psd), psd) / (4 * (f[1] - f[0])))


def signal(f, snr, tc=0.1):
    h = rb.sine_gaussian(f, 1.0, 0.25, tc)
    return h * snr / math.sqrt(inner(f, h, h))


def uniform(ranges, count, seed=1):
    low, high = np.array(list(ranges.values())).T
    return np.random.default_rng(seed).uniform(low, high, (count, low.size))


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def run_python(code, *arguments, **environment):
    command = [sys.executable, "-c", f"import sys, numpy as np, roq_burst as rb\n{code}", *map(str, arguments)]
    done = subprocess.run(command, cwd=HERE, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def rule():
    return rb.build_rule(rb.sine_gaussian, F, BOUNDS)


@pytest.fixture(scope="module")
def data():
    return signal(F, 10) + noise(F)


@pytest.fixture(scope="module")
def like(rule, data):
    return rb.ROQLikelihood(rule, data, tc_range=(-2, 2))


@functools.cache
def small_rule(model):
    return rb.build_rule(model, SMALL_F, SMALL, training=500, validation=2000)


@functools.cache
def band_rule(name):
    return rb.build_rule(FAMILIES[name][0], BAND, FAMILIES[name][1])


def noise_curve(name):
    bilby = importlib.util.find_spec("bilby")  # Importing it would take seconds.
    if bilby is None:
        pytest.skip(f"needs bilby, which ships the noise curve {name}")
    path = Path(bilby.origin).parent / "gw" / "detector" / "noise_curves" / name
    return np.interp(BAND, *np.loadtxt(path)[:, :2].T, left=np.inf, right=np.inf) ** 2


# ---- Elementary functions and waveforms


@njit
def tabulate(x):
    out = np.empty((3, x.size))
    for k in range(x.size):
        out[0, k] = rb.fast_exp(x[k])
        out[1, k], out[2, k] = rb.fast_sincos(x[k])
    return out


def test_fast_exp():
    x = np.concatenate([np.linspace(-708.3, 709.78, 200_001), np.geomspace(1e-300, 1, 500), [0.0]])
    np.testing.assert_allclose(tabulate(x)[0], np.exp(x), rtol=1e-14, atol=0)
    special_values = np.array([-709, -1e5, -1e300, -np.inf, 709.79, 1e5, 1e300, np.inf, np.nan] * 8)
    np.testing.assert_array_equal(tabulate(special_values)[0], ([0] * 4 + [np.inf] * 4 + [np.nan]) * 8)
    assert rb.fast_exp(1) == pytest.approx(math.e, rel=1e-14)


def test_fast_sincos():
    x = np.concatenate([np.linspace(-50, 50, 100_001), np.geomspace(1e-300, 7.9e8, 100_000), np.arange(99) * np.pi / 4])
    np.testing.assert_allclose(tabulate(x)[1:], [np.sin(x), np.cos(x)], rtol=0, atol=1e-14)
    assert rb.fast_sincos(1e-200)[0] == 1e-200
    assert np.isnan(tabulate(np.array([np.nan, np.inf, -np.inf, 1e9] * 8))[1:]).all()


@pytest.mark.parametrize("function", [rb.fast_exp, njit(lambda x: sum(rb.fast_sincos(x)))])
def test_loops_over_them_are_vectorised(function):
    @njit
    def loop(x, out):
        for k in range(x.size):
            out[k] = function(x[k])

    loop(np.ones(3), np.ones(3))
    assert re.search(r"fmul[a-z ]* <(vscale x )?\d+ x double>", loop.inspect_llvm(loop.signatures[0]))


@pytest.mark.parametrize("alpha", [0.05, 0.3, 1.0, 2.0])
@pytest.mark.parametrize(("f0", "phase"), [(0.01, 0), (0.25, 0), (1.0, 0), (0.01, 1.0), (0.6, 4.0)])
def test_waveform_is_the_fft_of_the_time_series(alpha, f0, phase):
    h = rb.sine_gaussian_time(np.arange(2048) / 64, alpha, f0, 15.9, 3.0, phase)
    transform = np.fft.rfft(h) / 64
    assert abs(rb.sine_gaussian(F, alpha, f0, 15.9, 3.0, phase) - transform).max() <= 1e-10 * abs(transform).max()
    assert rb.sine_gaussian_norm(alpha, f0, amplitude=3, phase=phase) == pytest.approx(2 * np.sum(h**2) / 64, rel=1e-10)


def test_waveform_is_stable_at_the_corners():
    assert np.isfinite(rb.sine_gaussian(F, 2.0, 1.0)).all()
    f, alpha, f0 = 1e-3, 0.02, 1e-6  # A difference of the two Gaussians would keep five digits.
    series = -1j * alpha * math.sqrt(math.pi / 2) * 8 * (math.pi * alpha) ** 2 * f * f0
    assert rb.sine_gaussian(f, alpha, f0) / series == pytest.approx(
        math.exp(-2 * (math.pi * alpha * f) ** 2), rel=1e-13
    )
    np.testing.assert_allclose(rb.sine_gaussian(-F, 1, 0.5, 0.3, 2, 1), rb.sine_gaussian(F, 1, 0.5, 0.3, 2, 1).conj())


@pytest.mark.parametrize("f", [0.0, 1.3, 7.0])
def test_damped_sinusoid_is_its_fourier_integral(f):
    def integrand(t):
        return np.exp(-np.pi * 2 * t / 5 - 2j * np.pi * f * t) * np.sin(2 * np.pi * 2 * t + 0.7)

    integral = integrate.quad(integrand, 0, 25, complex_func=True, limit=2000, epsabs=1e-12)[0]
    assert rb.damped_sinusoid(f, 2, 5, phase=0.7) == pytest.approx(integral, rel=1e-8)


@pytest.mark.parametrize("q", [2.0, 9.0, 25.0])
def test_families_are_those_of_lalinference(q):
    burst = pytest.importorskip("lalinference")
    alpha = q / (2 * np.pi * 100)
    peak = (math.sqrt(math.pi) * alpha * -math.expm1(-q * q)) ** -0.5  # Each polarisation has hrss^2 = 1/2.
    for theirs, ours in (
        (burst.BurstDampedSinusoidF, lambda f: rb.damped_sinusoid(f, 100, q)),
        # LALInference drops G(f + f0), which the two quadratures cancel between them.
        (
            burst.BurstSineGaussianF,
            lambda f: (rb.sine_gaussian_q(f, 100, q) - 1j * rb.sine_gaussian_q(f, 100, q, phase=np.pi / 2)) / 2,
        ),
    ):
        cross = theirs(q, 100.0, 1.0, 0.0, 0.0, 0.25, 1 / 4096)[1].data.data
        live = cross != 0
        np.testing.assert_allclose(peak * ours(np.arange(cross.size) / 4)[live], cross[live], rtol=1e-8, atol=1e-14)
    pulse = burst.BurstGaussianF(alpha * math.sqrt(2), 1.0, 0.0, 0.25, 1 / 4096)[0].data.data[:10]
    expected = rb.gaussian_pulse(np.arange(10) / 4, alpha, amplitude=(math.sqrt(math.pi) * alpha) ** -0.5)
    np.testing.assert_allclose(expected, pulse, rtol=1e-10)


# ---- The greedy and the interpolant


def textbook_greedy(rows, tol):
    residuals, picks, errors = unit(rows), [0], []
    while True:
        e = residuals[picks[-1]] / np.linalg.norm(residuals[picks[-1]])
        residuals = residuals - np.outer(residuals @ e.conj(), e)
        squares = np.sum(abs(residuals) ** 2, axis=1)
        errors.append(squares.max())
        if errors[-1] <= tol:
            return picks, errors
        picks.append(squares.argmax())


def test_the_papers_basis():
    training = np.array(
        [rb.sine_gaussian(F, a, f0).imag for a in np.linspace(0.02, 2, 180) for f0 in np.linspace(0.01, 1, 180)]
    )
    assert [len(rb.streamed_basis(training, tol).basis) for tol in (1e-8, 1e-10, 1e-14)] == [40, 46, 58]
    basis = rb.streamed_basis(training).basis
    assert len(basis) == 54
    assert np.max(1 - np.sum((unit(training) @ basis.T) ** 2, axis=1)) <= 1e-12
    interpolant = rb.empirical_interpolation(basis)
    assert interpolant.lebesgue == pytest.approx(np.linalg.norm(np.linalg.inv(basis[:, interpolant.indices]), 2))


@pytest.mark.parametrize("tc", [0.0, 0.4])
def test_streaming_gives_the_textbook_picks_and_nodes(tc):
    rows = np.array([rb.sine_gaussian(SMALL_F, a, f0, tc * a) for a, f0 in uniform(SMALL, 3000)])
    rows = rows if tc else rows.imag
    found, (picks, errors) = rb.streamed_basis(rows, 1e-10), textbook_greedy(rows, 1e-10)
    assert found.indices.tolist() == picks
    np.testing.assert_allclose(found.errors, errors, rtol=0.02)
    nodes = [abs(found.basis[0]).argmax()]
    for j, e in enumerate(found.basis[1:], 1):
        nodes.append(abs(np.linalg.solve(found.basis[:j, nodes].T, e[nodes]) @ found.basis[:j] - e).argmax())
    assert rb.empirical_interpolation(found.basis).indices.tolist() == nodes


@pytest.mark.parametrize("greedy", [rb.greedy_basis, rb.streamed_basis])
def test_properties_on_awkward_training_sets(greedy):
    hypothesis = pytest.importorskip("hypothesis")
    st = hypothesis.strategies

    @hypothesis.settings(max_examples=150, deadline=None, derandomize=True, database=None)
    @hypothesis.given(
        st.integers(0, 2**32),
        st.tuples(st.integers(1, 700), st.integers(1, 40), st.integers(1, 40)),
        st.booleans(),
        st.sampled_from([1e-3, 1e-12, 1e-30]),
        st.sampled_from([1.0, 0.5, 0.01]),
        st.sampled_from([0, 21, 250]),
    )
    def check(seed, sizes, is_complex, tol, decay, decades):
        rng, (count, bins, rank) = np.random.default_rng(seed), sizes
        rows = rng.normal(size=(count, rank)) * decay ** np.arange(rank)
        rows = rows @ (rng.normal(size=(rank, bins)) + (1j * rng.normal(size=(rank, bins)) if is_complex else 0))
        rows = np.vstack([np.zeros((2, bins)), rows, rows[: count // 2], np.zeros((1, bins))])
        training = rows * 10 ** rng.uniform(-decades, decades, (len(rows), 1))
        untouched, found = training.copy(), greedy(training, tol)
        basis, live = found.basis, unit(rows[2:-1])
        assert np.array_equal(training, untouched)
        assert found.indices[0] == 2 and len(basis) == len(found.errors) <= min(sizes)
        np.testing.assert_allclose(basis @ basis.conj().T, np.eye(len(basis)), atol=1e-13)
        assert np.max(np.sum(abs(live - live @ basis.conj().T @ basis) ** 2, axis=1)) <= max(tol, 1e-26)
        interpolant, h = rb.empirical_interpolation(basis), rng.normal(size=bins)
        assert len(set(interpolant.indices)) == len(basis)
        assert np.array_equal(
            (h[interpolant.indices] @ interpolant.matrix)[interpolant.indices], h[interpolant.indices]
        )
        np.testing.assert_allclose(basis[:, interpolant.indices] @ interpolant.matrix, basis, atol=1e-12)

    check()


# ---- The rule


def test_rule_holds_off_its_training_set(rule):
    points = np.vstack([uniform(BOUNDS, 10_000), uniform({"alpha": (0.02, 0.04), "f0": (0.01, 1)}, 1000)])
    h = unit(np.array([plain_model(F, *point) for point in points]))
    worst = np.max(np.sum(abs(h - h[:, rule.linear.indices] @ rule.linear.matrix) ** 2, axis=1))
    assert worst / 10 < rule.error <= 1e-12 and rule.error / 10 < worst <= 1e-12
    assert rule.nodes.size <= 64
    power = unit(abs(h) ** 2)
    worst = np.max(np.sum((power - power[:, rule.quadratic.indices] @ rule.quadratic.matrix) ** 2, axis=1))
    assert worst / 10 < rule.quadratic_error <= 1e-14 and rule.quadratic_error / 10 < worst <= 1e-14


def test_rule_from_a_given_basis_records_its_error():
    rows = unit(np.array([plain_model(SMALL_F, *point) for point in uniform(SMALL, 300)]))
    basis = np.linalg.svd(rows)[2][:15]
    rule = rb.build_rule(rb.sine_gaussian, SMALL_F, SMALL, basis=basis)
    assert rule.nodes.size == 15
    assert rule.error >= np.max(np.sum(abs(rows - rows @ basis.conj().T @ basis) ** 2, axis=1)) > rule.tol


@pytest.mark.parametrize("options", [{"tol": 1e-34}, {"max_nodes": 10}])
def test_unreachable_tolerance_gives_the_best_reached(options):
    with pytest.raises(ValueError, match=r"cannot be reached: the best was \d"):
        rb.build_rule(rb.sine_gaussian, SMALL_F, SMALL, training=300, validation=500, **options)


def test_model_that_fails_only_on_as_few_frequencies_as_the_nodes_is_refused():
    def model(f, a):
        return np.exp(-a * f) * (1 if f.size > 40 else 1.01)

    with pytest.raises(ValueError, match="depends on which other frequencies"):
        rb.build_rule(model, F, {"a": (1, 2)}, training=200, validation=200)


def test_six_parameters_with_defaults_between_them():
    def model(f, a, b, /, c=0.0, fixed=2.0, d=0.0, *, e=0.0, g=1.0):
        return fixed * np.exp(-a * (f - b) ** 2 + 1j * c * f) * (1 + d * f + e * f**2) * g

    bounds = {"g": (1, 2), "a": (1, 2), "b": (2, 3), "c": (0, 1), "d": (0, 1), "e": (0, 1)}
    like = rb.ROQLikelihood(rb.build_rule(model, SMALL_F, bounds), noise(SMALL_F))
    assert like.names == ("a", "b", "c", "d", "e", "g", "tc", "amplitude")
    expected = direct(lambda f: model(f, 1.5, 2.5, 0.1, d=0.2, e=0.3, g=1.4), SMALL_F, noise(SMALL_F), [0, 0.5])
    assert like([1.5, 2.5, 0.1, 0.2, 0.3, 1.4, 0, 0.5]) == pytest.approx(expected, abs=1e-3)


@pytest.fixture(params=["futures", "dask"])
def pool(request):
    if request.param == "futures":
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
            yield executor
    else:
        distributed = pytest.importorskip("distributed")
        with distributed.Client(n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1") as client:
            yield client


@pytest.mark.slow
def test_pool_changes_nothing_and_passes_errors_on(pool, rule):
    pooled = rb.build_rule(rb.sine_gaussian, F, BOUNDS, pool=pool)
    assert np.array_equal(pooled.all_nodes, rule.all_nodes)
    assert np.array_equal(pooled.linear.matrix, rule.linear.matrix)
    assert np.array_equal(pooled.quadratic.matrix, rule.quadratic.matrix)
    parent = os.getpid()

    def fails_in_a_worker(f, alpha):
        if os.getpid() != parent:
            raise ZeroDivisionError("from the worker")
        return np.exp(-alpha * f)

    with pytest.raises(ZeroDivisionError, match="from the worker"):
        rb.build_rule(fails_in_a_worker, SMALL_F, {"alpha": (1, 2)}, pool=pool)
    likes = [rb.ROQLikelihood(r, noise(r.f), tc_range=(0, 1)) for r in (rule, small_rule(compiled_model))] * 2
    jobs = [pool.submit(each, [1, 0.5, 0.3, 4]) for each in likes]
    assert [job.result() for job in jobs] == [each([1, 0.5, 0.3, 4]) for each in likes]


@pytest.mark.parametrize("threads", ["1", "2"])
def test_nodes_do_not_depend_on_the_threads_of_blas(threads):
    code = f"print(rb.build_rule(rb.sine_gaussian_q, np.arange(20.0, 1025), {FAMILIES['q'][1]}).all_nodes.tolist())"
    assert json.loads(run_python(code, OPENBLAS_NUM_THREADS=threads)) == band_rule("q").all_nodes.tolist()


# ---- The likelihoods


@pytest.mark.parametrize("model", [rb.sine_gaussian, plain_model, compiled_model])
def test_both_likelihoods_equal_the_direct_sum(model):
    psd = np.where(abs(SMALL_F - 0.5) < 0.05, np.inf, 1 + SMALL_F)
    data = signal(SMALL_F, 10) + noise(SMALL_F, psd)
    thetas = uniform({**SMALL, "tc": (-3, 5), "amplitude": (0, 10)}, 200)
    expected = [direct(plain_model, SMALL_F, data, theta, psd) for theta in thetas]
    full = rb.FullLikelihood(model, SMALL_F, data, psd)
    like = rb.ROQLikelihood(small_rule(model), data, psd, (-3, 5))
    np.testing.assert_allclose(full(thetas), expected, rtol=0, atol=1e-10)
    np.testing.assert_allclose(like(thetas), expected, rtol=0, atol=1e-3)
    np.testing.assert_allclose(like.compare(thetas), like(thetas) - expected, rtol=0, atol=1e-10)
    for each in (full, like):
        assert each(thetas[3]) == each(thetas)[3] == pickle.loads(pickle.dumps(each))(list(thetas[3]))


@pytest.mark.parametrize("name", FAMILIES)
def test_full_likelihood_of_each_family_on_a_long_grid(name):
    (model, bounds), f = FAMILIES[name], np.arange(5000) / 5
    theta = [*uniform(bounds, 1)[0], 0.37, 30.0]
    expected = direct(lambda f, *p: model(f, **dict(zip(bounds, p, strict=True))), f, noise(f), theta)
    assert rb.FullLikelihood(model, f, noise(f), names=list(bounds))(theta) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("norm", ["closed", "quadrature"])
def test_accurate_anywhere_in_the_papers_prior(rule, data, norm):
    like = rb.ROQLikelihood(rule, data, tc_range=(-2, 2), norm=norm)
    corners = np.array(np.meshgrid(*PRIOR.values())).reshape(4, -1).T
    assert abs(like.compare(np.vstack([uniform(PRIOR, 20_000), corners]))).max() <= 1e-3


def test_full_likelihood_hands_a_model_the_whole_grid():
    def by_fft(f, alpha, f0):
        h = np.fft.rfft(rb.sine_gaussian_time(np.arange(2 * f.size - 2) / 16, alpha, f0, 8.0)) / 16
        return np.where(f > 0, h, np.nan)

    psd, data = np.where(SMALL_F > 0, 1.0, np.inf), signal(SMALL_F, 10, 8.1)
    expected = direct(plain_model, SMALL_F, data, [1, 0.3, 8.1, 7], psd)
    full = rb.FullLikelihood(by_fft, SMALL_F, data, psd)
    assert full([1, 0.3, 0.1, 7]) == pytest.approx(expected, abs=1e-9)
    assert full.search([1, 0.25])[2] == pytest.approx(0.1, abs=0.02)


def bump(f, a, c=2.0, b=3.0, /):
    return c * np.exp(-a * (f - b) ** 2)


@dataclasses.dataclass(frozen=True)
class Bump:
    height: np.ndarray

    def __call__(self, f, a, b):
        return bump(f, a, self.height[0], b)


@pytest.mark.parametrize(
    "make",
    [
        lambda: bump,
        lambda: Bump(np.array([2.0])),
        lambda: njit("f8[:](f8[:], f8, f8, f8)")(bump),
        lambda: functools.wraps(bump)(lambda *arguments: bump(*arguments)),
        lambda: functools.partial(lambda f, a, c, b: bump(f, a, c, b), c=2.0),
        lambda: numba.jit(forceobj=True)(bump),
    ],
)
def test_any_kind_of_callable_is_a_model(make):
    full = rb.FullLikelihood(make(), SMALL_F, noise(SMALL_F), names=["b", "a"])
    assert full([0.7, 1.5, 0.2, 3]) == pytest.approx(direct(bump, SMALL_F, noise(SMALL_F), [0.7, 2, 1.5, 0.2, 3]))


def test_single_precision_model_gets_no_nodes_for_its_rounding():
    rule = rb.build_rule(lambda f, alpha, f0: plain_model(f, alpha, f0).astype("c8"), F, BOUNDS, 1e-10, training=1000)
    assert rule.all_nodes.size < 100


def test_closed_form_is_used_only_where_it_holds(rule, data, like):
    assert like.norm == "closed"
    assert rb.ROQLikelihood(rule, data, 1 + F / 1e6).norm == "quadrature"
    assert rb.ROQLikelihood(band_rule("pulse"), noise(BAND)).norm == "quadrature"
    with pytest.raises(ValueError, match="white noise"):
        rb.ROQLikelihood(band_rule("pulse"), noise(BAND), norm="closed")


def worst_error(rule, psd, snr):
    """Over 10,000 templates of the signal's SNR: across the range, on its edges, and around the peak."""
    box, rng = np.array(list(rule.bounds.values())).T, np.random.default_rng(2)
    points = uniform(rule.bounds, 10_000)
    points[1:2000] = np.where(rng.random(points[1:2000].shape) < 0.5, points[1:2000], box[rng.integers(2, size=1999)])
    points[5000:] = (points[0] + rng.normal(size=points[5000:].shape) * np.ptp(box, axis=0) / snr).clip(*box)
    empty = rb.FullLikelihood(rule.model, rule.f, 0 * rule.f, psd, list(rule.bounds))
    amplitudes = snr / np.sqrt(-2 * empty(np.column_stack([points, np.tile([0, 1], (10_000, 1))])))
    h = rule.model(rule.f, **dict(zip(rule.bounds, points[0], strict=True)), tc=0.5, amplitude=amplitudes[0])
    like = rb.ROQLikelihood(rule, h + noise(rule.f, psd), psd, (0.4, 0.6))
    times = np.concatenate([rng.uniform(0.4, 0.6, 5000), rng.normal(0.5, 2e-4, 5000)])
    worst = abs(like.compare(np.column_stack([points, times, amplitudes]))).max()
    assert worst <= like.error
    return worst


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("curve", ["white", "design", "notched"])
def test_accurate_for_each_family_and_detector(name, curve):
    psd = 1.0 if curve == "white" else noise_curve("aLIGO_O4_high_asd.txt")
    psd = np.where((abs(BAND - 60) < 1) | (BAND > 1000), np.inf, psd) if curve == "notched" else psd
    assert worst_error(band_rule(name), psd, 10) <= 1e-3
    assert worst_error(band_rule(name), psd, 100) <= 1e-2


# The least SNR at which each of these is refused. Every other case must be accepted.
REFUSED = {
    ("q", "geo"): 10,
    ("pulse", "geo"): 10,
    ("damped", "geo"): 100,
    ("q", "above 40 Hz"): 10,
    ("alpha", "hole"): 10,
    ("q", "hole"): 10,
}


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("curve", ["geo", "above 40 Hz", "hole"])
@pytest.mark.parametrize("snr", [10, 100])
def test_a_psd_that_hides_templates_is_accurate_or_refused(name, curve, snr):
    psd = noise_curve("GEO600_S6e_asd.txt" if curve == "geo" else "aLIGO_O4_high_asd.txt")
    psd[{"geo": BAND < 0, "above 40 Hz": BAND < 40, "hole": abs(BAND - 120) < 25}[curve]] = np.inf
    if snr >= REFUSED.get((name, curve), math.inf):
        with pytest.raises(ValueError, match=r"could be off by.*The PSD hides"):
            worst_error(band_rule(name), psd, snr)
    else:
        assert worst_error(band_rule(name), psd, snr) <= 1e-4 * snr


def test_stated_error_leaves_room_above_the_worst_template():
    """With one parameter the worst template can be found by brute force, so the estimate's margin shows."""
    rule = rb.build_rule(rb.gaussian_pulse, BAND, {"alpha": (5e-4, 8e-3)}, 1e-8)
    psd = np.where(BAND < 50, np.inf, 1.0)
    data = noise(BAND, psd) / 2
    h = np.array([rb.gaussian_pulse(BAND, alpha) for alpha in np.linspace(5e-4, 8e-3, 3000)])
    h *= 10 / np.sqrt(4 * np.sum(abs(h) ** 2 / psd, axis=1, keepdims=True))
    residual = h - h[:, rule.linear.indices] @ rule.linear.matrix
    overlap_error = abs(np.fft.fft(4 * residual * data.conj() / psd, 8192)).max(axis=1)
    power = abs(h) ** 2
    norm_error = abs((power - power[:, rule.quadratic.indices] @ rule.quadratic.matrix) @ (4 / psd))
    worst = np.max(overlap_error + norm_error / 2)
    like = rb.ROQLikelihood(rule, data, psd, (0, 1), accuracy=2 * worst)
    assert 1.2 * worst < like.error < 2 * worst
    with pytest.raises(ValueError, match="could be off by"):
        rb.ROQLikelihood(rule, data, psd, (0, 1), accuracy=worst)


def test_refusal_says_where_and_what_to_do():
    with pytest.raises(ValueError, match=r"log L at f0=3\d.*The PSD hides.*Narrow the bounds"):
        rb.ROQLikelihood(band_rule("q"), noise(BAND), np.where(BAND < 50, np.inf, 1.0))


def test_loud_signal_is_refused_without_blaming_the_psd(rule):
    with pytest.raises(ValueError, match="Either build the rule with a smaller tol"):
        rb.ROQLikelihood(rule, signal(F, 1e5))


@pytest.mark.parametrize(("curve", "gap"), [("LIGO_srd_asd.txt", 0), ("aLIGO_O4_high_asd.txt", 25)])
def test_rule_that_is_accurate_is_not_refused(curve, gap):
    assert worst_error(band_rule("q"), np.where(abs(BAND - 300) < gap, np.inf, noise_curve(curve)), 30) <= 3e-3


def test_time_grid_follows_the_snr_and_the_bandwidth(like):
    h = rb.sine_gaussian_q(BAND, 480, 3)
    h /= math.sqrt(inner(BAND, h, h))
    quiet, loud = (
        rb.ROQLikelihood(band_rule("q"), snr * h + noise(BAND))._start_up.tables.parts[0] for snr in (10, 300)
    )
    assert loud["spacing"] < quiet["spacing"] < like._start_up.tables.parts[0]["spacing"] / 10


@pytest.mark.parametrize("tc_range", [(0.0937, 0.1051), (-0.013, 0.7), (31.9, 32.3), (-16, 16)])
def test_noise_free_peak_is_at_the_true_time(rule, tc_range):
    like = rb.ROQLikelihood(rule, signal(F, 100), tc_range=tc_range)
    truth = 0.1 if tc_range[0] < 0.1 else 32.1
    early, centre, late = like([[1, 0.25, truth + shift, 78.5] for shift in (-1e-3, 0, 1e-3)])
    assert abs(1e-3 * (late - early) / (2 * (2 * centre - early - late))) < 1e-6


def test_grid_that_starts_between_multiples_of_its_step():
    f = SMALL_F + 0.0237
    like = rb.ROQLikelihood(rb.build_rule(plain_model, f, SMALL, training=500), noise(f), tc_range=(-9, 3))
    for theta in uniform({**SMALL, "tc": (-9, 3), "amplitude": (5, 10)}, 20):
        assert like(theta) == pytest.approx(direct(plain_model, f, noise(f), theta), abs=1e-3)


def test_outside_the_range_is_minus_infinity(like):
    assert (like([[2.01, 0.5, 0, 1], [1, 0.009, 0, 1], [1, 0.5, 2.001, 1], [1, 0.5, -1e9, 1]]) == -np.inf).all()


def test_strain_scale_changes_nothing(rule, data, like):
    scaled = rb.ROQLikelihood(rule, data * 1e-21, 1e-42, (-2, 2))
    thetas, units = uniform(PRIOR, 100), np.array([1, 1, 1, 1e-21])
    np.testing.assert_allclose(scaled(thetas * units), like(thetas), rtol=1e-11, atol=1e-11)
    chain = rb.metropolis(like, PRIOR, 2000, 1, burn=2000)
    tiny = rb.metropolis(scaled, PRIOR | {"amplitude": (0.1e-21, 50e-21)}, 2000, 1, burn=2000)
    np.testing.assert_allclose(tiny.samples / units, chain.samples, rtol=1e-5, atol=1e-6)


def test_public_weights_and_kernels(rule, data):
    like = rb.ROQLikelihood(rule, data, 1 + F, (-2, 2))
    h = rb.sine_gaussian(rb.part_nodes(like.tables, 0), 0.7, 0.4)
    whole = rb.sine_gaussian(F, 0.7, 0.4, 1.234)
    expected = inner(F, data, whole, 1 + F) + 1j * inner(F, data, -1j * whole, 1 + F)
    assert rb.part_overlap(like.tables, 0, 1.234, h) == pytest.approx(expected, abs=1e-5)
    assert rb.part_norm(like.tables, 0, h) == pytest.approx(inner(F, whole, whole, 1 + F), rel=1e-6)
    assert np.isnan(rb.part_overlap(like.tables, 0, 3.0, h))


@pytest.mark.parametrize("tc", [-2.0, 0.0, 0.337])
def test_weights_at_a_time_are_the_papers(rule, data, like, tc):
    basis = np.linalg.qr(rule.linear.matrix.T)[0].T
    inner_products = basis @ (data.conj() * np.exp(-2j * np.pi * F * tc)) / 32  # Eq. (23)
    omega = inner_products @ np.linalg.inv(basis[:, rule.linear.indices].T)  # Eq. (24)
    np.testing.assert_allclose(like.weights_at(tc), 4 * omega, rtol=1e-3)
    with pytest.raises(ValueError, match="outside tc_range"):
        like.weights_at(tc + 5)


def test_search_and_fisher_matrix():
    full = rb.FullLikelihood(rb.sine_gaussian, F, signal(F, 10, tc=7.3))
    amplitude = 10 / math.sqrt(rb.sine_gaussian_norm(1, 0.25))
    np.testing.assert_allclose(full.search([1, 0.25]), [1, 0.25, 7.3, amplitude], atol=5e-3)
    truth, steps = np.array([1, 0.25, 7.3, amplitude]), 1e-4 * np.eye(4)
    hessian = [
        [full(truth + a + b) - full(truth + a - b) - full(truth - a + b) + full(truth - a - b) for a in steps]
        for b in steps
    ]
    np.testing.assert_allclose(full.fisher(truth), -np.array(hessian) / 4e-8, rtol=1e-4, atol=1e-4)


def test_pickle_leaves_the_rule_behind_and_takes_a_lambda():
    rule = band_rule("q")
    assert len(pickle.dumps(rb.ROQLikelihood(rule, noise(BAND)))) < rule.linear.matrix.nbytes / 10
    full = rb.FullLikelihood(lambda f, a: np.exp(-a * f), F, noise(F))
    assert pickle.loads(pickle.dumps(full))([1, 0, 2]) == full([1, 0, 2])


# ---- Storage


def test_stored_rule_in_another_process(rule, data, tmp_path):
    rule.save(tmp_path / "rule")
    np.savez(tmp_path / "inputs.npz", data=data, thetas=uniform(PRIOR, 20))
    code = """
rule, inputs = rb.load_rule(sys.argv[1] + "/rule"), np.load(sys.argv[1] + "/inputs.npz")
likes = [rb.ROQLikelihood(rule, inputs["data"], psd, (-2, 2)) for psd in (1.0, 1 + rule.f)]
print([like(inputs["thetas"]).tolist() for like in [*likes, rb.FullLikelihood(rule.model, rule.f, inputs["data"])]])
rb.metropolis(likes[0], {**rule.bounds, "tc": 0.1, "amplitude": 8}, 20, 1, start={"alpha": 1, "f0": 0.3}, burn=40)
"""
    likes = [rb.ROQLikelihood(rule, data, psd, (-2, 2)) for psd in (1.0, 1 + F)]
    here = [each(uniform(PRIOR, 20)).tolist() for each in [*likes, rb.FullLikelihood(rule.model, F, data)]]
    assert json.loads(run_python(code, tmp_path, OPENBLAS_NUM_THREADS="2")) == here
    interpreted = json.loads(run_python(code, tmp_path, NUMBA_DISABLE_JIT="1"))
    np.testing.assert_allclose(interpreted, here, rtol=0, atol=1e-10)


def test_each_bad_file_has_its_own_message(tmp_path):
    path, rule = tmp_path / "rule.npz", small_rule(plain_model)
    rule.save(path)
    assert np.array_equal(rb.load_rule(path, plain_model).linear.matrix, rule.linear.matrix)
    whole, arrays = path.read_bytes(), dict(np.load(path))
    for model, message in [
        (None, "your own model plain_model; pass model="),
        (lambda f, alpha, f0: 1.0001 * plain_model(f, alpha, f0), "model has changed.*differs at alpha="),
        (lambda f, f0, alpha: plain_model(f, alpha, f0), "model has changed.*order"),
        (lambda f, width, f0: plain_model(f, width, f0), "model has changed.*alpha"),
    ]:
        with pytest.raises(ValueError, match=message):
            rb.load_rule(path, model)
    with pytest.raises(ValueError, match="holds a rule, not a chain"):
        rb.load_chain(path)
    flipped = bytearray(whole)
    flipped[len(whole) // 2] ^= 1
    later = json.dumps(json.loads(str(arrays["roq_burst"])) | {"format": 99})
    for spoil, message in [
        (lambda: path.write_bytes(whole[: len(whole) // 2]), "truncated"),
        (lambda: path.write_bytes(b""), "truncated"),
        (lambda: path.write_bytes(flipped), "damaged"),
        (lambda: path.write_bytes(re.sub(rb"'shape': \(2(\d, 129)", rb"'shape': (1\1", whole, count=1)), "damaged"),
        (lambda: path.write_text("1 2 3"), "no .npz file"),
        (lambda: np.savez(path, x=np.array([{}], dtype=object)), "some other .npz"),
        (lambda: np.savez(path, **arrays | {"roq_burst": later}), "format version 99.*upgrade"),
        (lambda: np.savez(path, roq_burst=arrays["roq_burst"]), "lacks"),
    ]:
        spoil()
        with pytest.raises(ValueError, match=message):
            rb.load_rule(path, plain_model)


def test_failed_save_keeps_the_old_file(rule, tmp_path, monkeypatch):
    (tmp_path / "rule.npz").write_text("old")

    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="disk full"):
        rule.save(tmp_path / "rule.npz")
    assert [(item.name, item.read_text()) for item in tmp_path.iterdir()] == [("rule.npz", "old")]


def test_model_that_changes_after_the_build_is_refused():
    scale = [1.0]
    rule = rb.build_rule(lambda f, a: np.exp(-scale[0] * a * f), SMALL_F, {"a": (1, 2)}, training=100, validation=100)
    like = rb.ROQLikelihood(rule, noise(SMALL_F))
    scale[0] = 3.0
    with pytest.raises(ValueError, match="model has changed"):
        rb.metropolis(like, {"a": (1, 2), "tc": 0, "amplitude": 1}, 10)
    with pytest.raises(ValueError, match="model has changed"):
        rb.ROQLikelihood(rule, noise(SMALL_F))


# ---- The sampler


@njit
def mixture(theta, state):
    """A sum of normalised Gaussians; each row of the state is (weight, width, centre...)."""
    total = -np.inf
    for row in state:
        squares = np.sum(((theta - row[2:]) / row[1]) ** 2)
        total = np.logaddexp(total, np.log(row[0]) - squares / 2 - theta.size * np.log(row[1] * np.sqrt(2 * np.pi)))
    return total


def target(*rows, names="xy"):
    return types.SimpleNamespace(names=tuple(names), kernel=mixture, state=np.array(rows, dtype=float))


SQUARE = {"x": (-10, 10), "y": (-10, 10)}


def test_weighs_separate_modes_and_their_evidence():
    chain = rb.metropolis(target([30, 0.05, -5, -5], [70, 0.2, 6, 4]), SQUARE, 60_000, 1, chains=2)
    assert np.mean(chain.samples[:, 0] > 0) == pytest.approx(0.7, abs=0.03)
    assert chain.samples[chain.samples[:, 0] < 0, 1].std() == pytest.approx(0.05, rel=0.05)
    assert chain.log_evidence == pytest.approx(math.log(100 / 400), abs=0.1)
    assert chain.warnings == []


def test_ladder_and_evidence_serve_another_sampler():
    """For a standard normal prior and log L = -50 x^2, each temperature is a Gaussian, and Z = 101^-1/2."""
    rng = np.random.default_rng(0)

    def draw(betas):
        return -50 * rng.normal(size=(betas.size, 2000)) ** 2 / (1 + 100 * betas[:, None])

    def rejections(betas, log_l):
        return 1 - np.exp(np.minimum(-np.diff(betas)[:, None] * np.diff(log_l, axis=0), 0)).mean(axis=1)

    betas = np.array([1, 0.9, 0.8, 0.7, 0])
    for _ in range(6):
        log_l = draw(betas)
        betas, _ = rb.tune_ladder(betas, rejections(betas, log_l), log_l[-1])
    assert np.ptp(rejections(betas, draw(betas))) < 0.1
    found = np.array([rb.evidence(betas, np.repeat(draw(betas), 5, axis=1)) for _ in range(100)])
    assert 0.7 < np.sqrt(np.mean(((found[:, 0] + math.log(101) / 2) / found[:, 1]) ** 2)) < 1.2


def test_pooled_evidence_is_the_mean_of_z_with_the_larger_error():
    apart = rb.pool_evidence([rb.Evidence(900 + math.log(z), 0.01) for z in (1, 3)])
    assert apart == pytest.approx((900 + math.log(2), math.log(3) / 2))
    assert rb.pool_evidence([rb.Evidence(-5.0, 0.2)] * 4) == pytest.approx((-5.0, 0.1))


def test_the_checks_of_a_run_serve_another_sampler(like):
    rb.check_ranges(like, PRIOR, like.bounds)
    with pytest.raises(ValueError, match="widen tc_range"):
        rb.check_ranges(like, PRIOR | {"tc": (-2, 2.1)}, like.bounds)
    warned = [bool(rb.convergence_warnings("x", *pair)) for pair in ((401, 1.009), (399, 1.009), (401, 1.011))]
    assert warned == [False, True, True]
    x = np.random.default_rng(0).normal(size=5000)
    assert rb.pressed_edges(x, -9, 9, "uniform") == []
    assert rb.pressed_edges(x[x < 1], -9, 1, "uniform") == [("upper", 1)]
    penalty = njit(lambda value: rb.range_penalty(np.array([0.5, value]), np.array([[0.0, 1.0], [2.0, 3.0]])))
    np.testing.assert_equal([penalty(value) for value in (2.0, 3.1, np.nan)], [0, -np.inf, np.nan])


def test_evidence_error_matches_the_scatter():
    chains = [rb.metropolis(target([1, 0.1, 0, 0]), SQUARE, 4000, seed) for seed in range(16)]
    pulls = [(chain.log_evidence + math.log(400)) / chain.log_evidence_error for chain in chains]
    assert 0.5 < math.sqrt(np.mean(np.square(pulls))) < 1.8


@pytest.mark.parametrize("wrap", [njit, lambda function: function])
def test_priors_are_sampled_and_normalised(wrap):
    prior = {"a": (1, 100), "b": (1, 100, "log"), "c": (-1, 2, "periodic"), "d": (0, np.pi)}
    flat = target([(1e6 * math.sqrt(2 * math.pi)) ** 4, 1e6, 0, 0, 0, 0], names="abcd")
    chain = rb.metropolis(flat, prior, 60_000, 1, thin=30, log_prior=wrap(lambda t: 3 + np.log(np.sin(t[3]) + 1e-300)))
    a, b, c, d = chain.samples.T
    for u in ((a - 1) / 99, np.log10(b) / 2, (c + 1) / 3, (1 - np.cos(d)) / 2):
        assert stats.kstest(u, "uniform").pvalue > 1e-3
    assert chain.log_evidence == pytest.approx(0, abs=1e-6)


def test_prior_that_writes_to_theta_does_no_harm():
    @njit
    def log_prior(theta):
        theta -= 5
        return 0.0

    chain = rb.metropolis(target([1, 0.1, 1, 2]), SQUARE, 5000, 1, log_prior=log_prior)
    np.testing.assert_allclose(chain.samples.mean(axis=0), [1, 2], atol=0.02)


def test_evidence_under_a_vast_prior_is_right_or_flagged():
    chain = rb.metropolis(target([1, 1, 0], names="x"), {"x": (-1e12, 1e12)}, 50_000, 1, start={"x": 0})
    assert chain.log_evidence == pytest.approx(-math.log(2e12), abs=0.3)
    assert "ln Z is uncertain" in dataclasses.replace(chain, log_evidence_error=2.0).warnings[0]


def test_stuck_chain_is_reported_and_narrow_one_is_resolved():
    x = np.column_stack(
        [0.1 + 1.4e-17 * (np.arange(1000) > 900), np.random.default_rng(0).normal(62.00003, 1e-5, 1000)]
    )
    settings = {"chains": 1, "prior": dict.fromkeys("xy", (0.1, 99, "uniform"))}
    chain = rb.Chain(x, ("x", "y"), x[:, 0], 0.5, None, None, settings, {})
    assert "x has not converged" in chain.warnings[0] and "lower edge" in chain.warnings[1]
    assert float(chain.summary().splitlines()[2].split()[1]) == pytest.approx(62.00003, abs=1e-6)


Dial = namedtuple("Dial", "kappa")


def test_periodic_peak_across_the_seam_with_any_state_and_signature():
    kernel = njit(lambda theta, state: np.float32(state.kappa * np.cos(theta[0]) if theta[1] < 0.25 else -np.inf))
    like = types.SimpleNamespace(names=("phi", "cut"), kernel=kernel, state=Dial(20.0))
    chain = rb.metropolis(like, {"phi": (0, 2 * np.pi, "periodic"), "cut": (0, 1)}, 40_000, 1)
    assert np.mean(chain.samples[:, 0] < np.pi) == pytest.approx(0.5, abs=0.03)
    assert np.cos(chain.samples[:, 0]).mean() == pytest.approx(special.i1(20) / special.i0(20), abs=0.003)
    assert chain.log_evidence == pytest.approx(math.log(special.i0(20) / 4), abs=0.1)
    assert float(chain.summary().splitlines()[1].split()[2]) == pytest.approx(20**-0.5, rel=0.1)
    assert re.search(r"phi is periodic, and its interval wraps: from 5.9\d* up to 6.283, .* 0 to 0.3", chain.summary())


def test_broad_peak_on_a_circle_is_not_biased_by_proposals_that_wrap():
    kernel = njit(lambda theta, state: 0.3 * np.cos(theta[0] - 1))
    like = types.SimpleNamespace(names=("phi",), kernel=kernel, state=())
    chain = rb.metropolis(like, {"phi": (0, 2 * np.pi, "periodic")}, 1_000_000, 1, chains=2)
    assert np.cos(chain.samples[:, 0] - 1).mean() == pytest.approx(special.i1(0.3) / special.i0(0.3), abs=0.003)


def test_any_likelihood_is_asked_for_its_optional_methods():
    needle, asked = target([1, 1e-6, 0.5, 3, -7], [1e-3, 1, 0, 0, 0], names=("x", "tc", "amplitude")), {}
    needle.search = lambda intrinsic, tc_range: np.tile([0.5, 3, -7], (len(intrinsic), 1))
    needle.check_prior = asked.update
    needle.provenance = lambda: {"model": "needle"}
    prior = dict.fromkeys(needle.names, (-10, 10))
    chain = rb.metropolis(needle, prior, 5000, 1)
    assert np.median(chain.samples, axis=0) == pytest.approx([0.5, 3, -7], abs=1e-4)
    assert asked == prior and chain.provenance["model"] == "needle"


def test_a_chain_identifies_its_frequencies_data_and_psd():
    def digest(f=SMALL_F, data=SMALL_F, psd=1.0):
        like = rb.FullLikelihood(rb.sine_gaussian, f, data, psd)
        chain = rb.metropolis(like, {**SMALL, "tc": 0, "amplitude": 1}, 1, burn=0, start={"alpha": 1, "f0": 0.5})
        return chain.provenance["data_sha256"]

    assert len({digest(), digest(), digest(f=SMALL_F + 1), digest(data=SMALL_F + 1e-9j), digest(psd=2.0)}) == 4


def test_one_seed_one_chain_on_any_number_of_threads(like):
    one, two = (rb.metropolis(like, PRIOR, 3000, 7, chains=3, threads=threads) for threads in (1, 2))
    assert one.samples.shape == (9000, 4)
    assert np.array_equal(one.samples, two.samples) and one.log_evidence == two.log_evidence
    assert not np.array_equal(one.samples[:3000], one.samples[3000:6000])
    assert not np.array_equal(one.samples[:3000], rb.metropolis(like, PRIOR, 3000, 8).samples)
    np.testing.assert_allclose(like(one.samples), one.log_likelihood, rtol=1e-10)
    assert np.array_equal(rb.metropolis(like, PRIOR, 3000, 7, chains=3, thin=10).samples, one.samples[9::10])


def test_likelihood_can_be_shared_between_threads(like):
    thetas = uniform(PRIOR, 100_000)
    with ThreadPoolExecutor(2) as threads:
        assert np.array_equal(np.concatenate(list(threads.map(like, np.split(thetas, 4)))), like(thetas))


@pytest.mark.parametrize("proposal", ["fisher", "adaptive"])
def test_one_seed_one_chain_for_every_likelihood_and_model(proposal):
    data, prior = signal(SMALL_F, 20) + noise(SMALL_F), {**SMALL, "tc": (-1, 1), "amplitude": 15.7}
    likes = [rb.FullLikelihood(rb.sine_gaussian, SMALL_F, data)]
    likes += [
        rb.ROQLikelihood(small_rule(m), data, 1.0, (-1, 1)) for m in (rb.sine_gaussian, plain_model, compiled_model)
    ]
    full, *others = (rb.metropolis(each, prior, 500, 3, proposal=proposal, burn=500) for each in likes)
    assert full.names == ("alpha", "f0", "tc")
    for chain in others:
        np.testing.assert_allclose(chain.samples, full.samples, atol=1e-5)
    assert abs(likes[1].compare(others[0])).max() < 1e-3


def test_fisher_proposal_has_the_fisher_width(rule):
    like = rb.ROQLikelihood(rule, signal(F, 100), tc_range=(-2, 2))
    chain = rb.metropolis(
        like, {"alpha": 1, "f0": 0.25, "tc": (-2, 2), "amplitude": 78.5}, 50_000, 1, proposal="fisher"
    )
    assert chain.acceptance == pytest.approx(2 / np.pi * np.arctan(2), abs=0.01)  # For a step of one sigma.
    assert chain.log_evidence is None


def test_finds_a_short_burst_in_a_long_prior():
    rule, truth = band_rule("q"), {"f0": 400.0, "q": 12.0, "phase": 1.0}
    h = rb.sine_gaussian_q(BAND, **truth, tc=0.7123)
    like = rb.ROQLikelihood(rule, h * 30 / math.sqrt(inner(BAND, h, h)) + noise(BAND), tc_range=(0, 1))
    prior = {**rule.bounds, "phase": (*PHASE, "periodic"), "tc": (0, 1), "amplitude": (1, 1e4, "log")}
    chain = rb.metropolis(like, prior, 30_000, 1, chains=2)
    assert chain.rhat.max() < 1.02
    assert abs(chain.samples[:, 3] - 0.7123).max() < 2e-3


def test_warns_of_a_short_run_and_of_an_edge():
    with pytest.warns(rb.ChainWarning, match="has not converged"):
        rb.metropolis(target([1, 0.1, 0, 0]), SQUARE, 100, 1)
    with pytest.warns(rb.ChainWarning, match="x presses on the upper edge"):
        chain = rb.metropolis(target([1, 0.5, 10.2, 0]), SQUARE, 20_000, 1)
    assert len(chain.warnings) == 1 and chain.warnings[0] in chain.summary()


def test_autocorrelation_time_and_rhat_of_known_series():
    from scipy.signal import lfilter

    x = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(2, 200_000)))
    x[1, 100_000:] += 3
    settings = {"chains": 2, "prior": dict.fromkeys("xy", (-99, 99, "uniform"))}
    chain = rb.Chain(x.T, ("x", "y"), x[0], 0.5, None, None, settings, {})
    assert chain.autocorrelation_time[0] == pytest.approx(1.9 / 0.1, rel=0.1)
    assert chain.rhat[0] < 1.002 and chain.rhat[1] > 1.2
    np.testing.assert_array_equal(rb.diagnose(x.T.reshape(2, -1, 2)), [chain.ess, chain.rhat])
    across_the_seam = rb.diagnose((x[0] % 50).reshape(2, -1, 1), periods=[50])
    assert across_the_seam.ess == pytest.approx(chain.ess[0])


@pytest.mark.parametrize(("proposal", "chains", "thin"), [("adaptive", 2, 1), ("adaptive", 1, 3), ("fisher", 2, 1)])
def test_runs_until_it_has_the_effective_samples(rule, proposal, chains, thin):
    like = rb.ROQLikelihood(rule, signal(F, 40), tc_range=(-2, 2))
    chain = rb.metropolis(like, PRIOR, seed=1, effective_samples=3000, proposal=proposal, chains=chains, thin=thin)
    assert 3000 <= chain.ess.min() < 9000 and chain.warnings == []
    np.testing.assert_allclose(like(chain.samples), chain.log_likelihood, rtol=1e-10)
    assert np.array_equal(rb.metropolis(like, **chain.settings).samples, chain.samples)


def test_lengthened_chain_keeps_its_evidence_and_says_if_it_falls_short(monkeypatch):
    monkeypatch.setattr(rb, "_TRACE", 2048)  # So that the trace is thinned on the way.
    with pytest.warns(rb.ChainWarning, match=r"most steps with \d+ of the 9000 effective"):
        rb.metropolis(target([1, 0.1, 0, 0]), SQUARE, 3000, 1, effective_samples=9000)
    like = target([1, 0.1, *[0] * 12], names="abcdefghijkl")
    chain = rb.metropolis(like, dict.fromkeys(like.names, (-1, 1)), seed=1, effective_samples=1500, burn=2000)
    assert len(chain.samples) > 6000
    assert chain.log_evidence == pytest.approx(-12 * math.log(2), abs=3 * chain.log_evidence_error)


def test_columns_by_name_and_the_best_sample(like):
    chain = rb.metropolis(like, PRIOR | {"tc": 0.1}, 1000, 1)
    assert np.array_equal(chain["amplitude"], chain.samples[:, 2]) and (chain["tc"] == 0.1).all()
    assert tuple(chain.best) == like.names
    assert like(list(chain.best.values())) == pytest.approx(chain.log_likelihood.max(), rel=1e-10)
    with pytest.raises(KeyError, match="it has alpha, f0, tc, amplitude"):
        chain["A"]


@pytest.mark.parametrize("wrap", [njit, lambda function: function])
def test_papers_sampler_takes_every_kind_of_prior(wrap):
    prior = {"a": (1, 100), "b": (1, 10, "log"), "c": (-1, 2, "periodic"), "d": (0, np.pi)}
    flat = target([1, 1e6, 0, 0, 0, 0], names="abcd")
    flat.fisher = lambda theta: np.zeros((4, 4))
    sine = wrap(lambda t: np.log(np.sin(t[3]) + 1e-300))
    a, b, c, d = rb.metropolis(flat, prior, 100_000, 1, thin=100, proposal="fisher", log_prior=sine).samples.T
    for u in ((a - 1) / 99, np.log10(b), (c + 1) / 3, (1 - np.cos(d)) / 2):
        assert stats.kstest(u, "uniform").pvalue > 1e-3


def test_stored_chain_repeats_itself(like, tmp_path):
    chain = rb.metropolis(like, PRIOR | {"tc": 0.1, "f0": (0.01, 1, "log")}, 1000, start={"alpha": 1}, thin=2)
    chain.save(tmp_path / "chain.npz")
    loaded = rb.load_chain(tmp_path / "chain.npz")
    assert (loaded.summary(), loaded.settings, loaded.provenance) == (chain.summary(), chain.settings, chain.provenance)
    assert np.array_equal(rb.metropolis(like, **loaded.settings).samples, loaded.samples)


def test_progress_and_ctrl_c(like):
    set_handler(SIGINT, default_int_handler)  # A script's background job would ignore it.
    seen, before = [], set(threading.enumerate())
    rb.metropolis(like, PRIOR, 100, 1, chains=2, burn=50, progress=lambda *counts: seen.append(counts))
    assert seen[-1] == (300, 300)
    with pytest.raises(KeyboardInterrupt):  # Left alone, this run would take days.
        rb.metropolis(like, PRIOR, 10**11, 1, thin=10**9, progress=lambda *_: _thread.interrupt_main())
    for _ in range(600):
        if not (left := set(threading.enumerate()) - before):
            break
        time.sleep(0.1)
    assert not left


@pytest.mark.parametrize("wrap", [njit, lambda function: function])
def test_model_that_fails_during_a_run_stops_it(wrap):
    @wrap
    def model(f, a):
        if a > 5:
            raise ArithmeticError("too wide")
        return np.exp(-a * f) * (np.nan if a < 1 else 1.0)

    full, fixed = rb.FullLikelihood(model, SMALL_F, noise(SMALL_F)), {"tc": 0, "amplitude": 1}
    with pytest.raises(ValueError, match=r"NaN.* at a=0\."):
        rb.metropolis(full, {"a": (0.5, 2), **fixed}, 1000, 1, start={"a": 1.5})
    with pytest.raises(ArithmeticError, match="too wide"):
        rb.metropolis(full, {"a": (1, 9), **fixed}, 1000, 1, start={"a": 1.5})


# ---- Bad input


def build(model=rb.sine_gaussian, f=SMALL_F, bounds=SMALL, **options):
    return rb.build_rule(model, f, bounds, **options)


def start_up(data=SMALL_F, **options):
    return rb.ROQLikelihood(small_rule(rb.sine_gaussian), data, **options)


def sample(steps=10, options=(), **prior):
    return rb.metropolis(start_up(), {**SMALL, "tc": 0, "amplitude": (1, 2), **prior}, steps, **dict(options))


class Series(np.ndarray):
    frequencies = 2 * SMALL_F


REFUSALS = {
    "alpha must be positive": lambda: rb.sine_gaussian(F, -1, 1),
    "q must be positive": lambda: rb.damped_sinusoid(F, 1, 0),
    "f0 holds NaN": lambda: rb.sine_gaussian(F, 1, np.nan),
    "alpha must be one number": lambda: rb.sine_gaussian(F, np.ones(2), 1),
    "not as a GPS time": lambda: rb.sine_gaussian(F, 1, 1, tc=1126259462.4),
    "one waveform per row": lambda: rb.greedy_basis(np.ones(5)),
    "every training waveform is zero": lambda: rb.greedy_basis(np.zeros((3, 5))),
    "holds NaN or infinity": lambda: rb.greedy_basis([[1, 2], [np.inf, 0]]),
    "tol must lie between": lambda: rb.greedy_basis(np.eye(2), 0),
    "depends on the rows before": lambda: rb.empirical_interpolation([[1, 2, 3], [2, 4, 6]]),
    "vectors must be the rows": lambda: rb.empirical_interpolation(np.ones((5, 2))),
    "alpha must be positive, not 0": lambda: build(bounds=SMALL | {"alpha": (0, 1)}),
    "is reversed": lambda: build(bounds=SMALL | {"f0": (1, 0.2)}),
    "unknown parameter 'beta'": lambda: build(bounds=SMALL | {"beta": (0, 1)}),
    "'f0' has no default": lambda: build(bounds={"alpha": (1, 2)}),
    "tc is applied by the library": lambda: build(lambda f, tc: f, bounds={"tc": (0, 1)}),
    "evenly spaced": lambda: build(f=np.geomspace(1, 2, 9)),
    "must increase": lambda: build(f=np.fft.fftfreq(8)),
    "NaN or infinity, first at 0 Hz, at alpha=": lambda: build(lambda f, alpha, f0: np.where(f > 0, f, np.nan)),
    r"returned shape \(128,\).* at alpha=": lambda: build(lambda f, alpha, f0: np.ones(128)),
    "depends on which other frequencies": lambda: build(lambda f, alpha, f0: f**alpha / np.sum(f**alpha)),
    "their spacing": lambda: build(lambda f, alpha, f0: np.exp(-alpha * f) * (f[1] - f[0])),
    "a column for each f": lambda: build(basis=np.eye(4)),
    "64-vector basis would take": lambda: build(training=10**10),
    "one waveform on f would take": lambda: build(f=np.broadcast_to(1.0, 10**10)),
    r"data has shape \(256,\).*rfft": lambda: start_up(np.ones(256)),
    "data holds NaN": lambda: start_up(SMALL_F * np.nan),
    "another frequency grid": lambda: start_up(SMALL_F.view(Series)),
    "masked": lambda: start_up(np.ma.masked_less(SMALL_F, 1)),
    "psd must be positive.* 0 Hz": lambda: start_up(psd=SMALL_F),
    "psd must be positive": lambda: start_up(psd=np.nan),
    "psd has shape": lambda: start_up(psd=np.ones(3)),
    "inf at every frequency": lambda: start_up(psd=np.inf),
    "longer than the 16 s segment": lambda: start_up(tc_range=(-9, 9)),
    "not in GPS time": lambda: start_up(tc_range=(1126259462.3, 1126259462.5)),
    "tc_range is reversed": lambda: start_up(tc_range=(1, -1)),
    "theta must hold real numbers": lambda: start_up()([1, 0.5, 0, 1j]),
    "tc must count from": lambda: rb.FullLikelihood(rb.sine_gaussian, F, F)([1, 0.5, 1126259462.4, 1]),
    "theta has shape": lambda: start_up()([1, 2, 3]),
    "NaN or .inf at alpha=1, f0=0.5, tc=nan": lambda: start_up()([1, 0.5, np.nan, 1]),
    "prior of f0.*wider": lambda: sample(f0=(0.1, 1)),
    "widen tc_range": lambda: sample(tc=(-1, 1)),
    "unknown parameter 'A'": lambda: sample(A=1),
    "lacks 'tc'": lambda: rb.metropolis(start_up(), SMALL, 10),
    "every parameter fixed": lambda: sample(alpha=1, f0=1, amplitude=1),
    "must be positive": lambda: sample(amplitude=(0, 1, "log")),
    "not uniform, log or periodic": lambda: sample(amplitude=(0, 1, "normal")),
    "steps must be a whole number": lambda: sample(0),
    "give steps=, or effective_samples=": lambda: sample(None),
    "samples.*would take": lambda: sample(10**12),
    "outside its prior": lambda: sample(options={"start": {"alpha": 9}}),
    "unknown proposal": lambda: sample(options={"proposal": "nuts"}),
    "posterior is zero": lambda: sample(options={"log_prior": lambda theta: -np.inf}),
    r"shape \(chains, steps": lambda: rb.diagnose(np.ones((5, 2))),
    "periods must be 2 numbers": lambda: rb.diagnose(np.ones((1, 5, 2)), [1]),
    "@njit .kernel": lambda: rb.metropolis("likelihood", SQUARE, 10),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_names_its_cause(message):
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()
