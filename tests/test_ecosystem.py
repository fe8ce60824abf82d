"""Other people's samplers and tools, on our likelihood and chains. The referee is a posterior on a grid."""

import os
import subprocess
import sys

import arviz
import bilby
import matplotlib.image
import numpy as np
import pytest
import scipy.signal
from test_examples import EXAMPLES, findings, load, run

import roq_burst as rb


@pytest.fixture(scope="module")
def grid():
    """ln Z, and each parameter's mean and width, from NumPy alone."""
    toy = load("toy_problem.py")
    band = toy["F"] < 3  # Nothing on the grid below reaches higher.
    f, weights, data = toy["F"][band], toy["WEIGHTS"][band], toy["DATA"][band]
    edges = [np.linspace(*span) for span in ((0.65, 1.5, 61), (0.1, 0.32, 71), (0.01, 0.2, 21), (18, 50, 65))]
    axes = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
    alpha, f0 = axes[0][:, None, None], axes[1][:, None]
    below, above = (np.exp(-2 * (np.pi * alpha * (f + sign * f0)) ** 2) for sign in (-1, 1))
    h = -1j * alpha * np.sqrt(np.pi / 2) * (below - above)
    match = ((h * weights * data.conj()) @ np.exp(-2j * np.pi * np.outer(f, axes[2]))).real
    log_l = match[..., None] * axes[3] - (np.abs(h) ** 2 @ weights)[..., None, None] * axes[3] ** 2 / 2
    density = np.exp(log_l - log_l.max())
    cell = np.prod([axis[1] - axis[0] for axis in axes]) / np.prod(toy["HIGH"] - toy["LOW"])
    result = {"ln Z": log_l.max() + np.log(density.sum() * cell)}
    for i, (name, axis) in enumerate(zip(toy["PRIOR"], axes, strict=True)):
        marginal = density.sum(axis=tuple({0, 1, 2, 3} - {i}))
        result[name] = np.average(axis, weights=marginal), np.sqrt(np.cov(axis, aweights=marginal, ddof=0))
    return result


def assert_posterior(found, grid):
    for name in ("alpha", "f0", "tc", "amplitude"):
        mean, width = grid[name]
        assert found[name][0] == pytest.approx(mean, abs=0.15 * width), name
        assert found[name][1] == pytest.approx(width, rel=0.15), name


@pytest.mark.slow
def test_emcee_vectorised_and_in_a_spawned_pool(grid):
    # In a process of its own, since spawned workers import the main script.
    environment = os.environ | {"PYTHONPATH": str(EXAMPLES.parent)}
    done = subprocess.run([sys.executable, EXAMPLES / "with_emcee.py"], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found = findings(done.stdout)
    assert_posterior(found, grid)
    assert found["pickled likelihood, kB"][0] < min(300, found["pickled rule, kB"][0] / 5)
    assert found["largest difference between the pooled and vectorised chains"] == [0]


@pytest.mark.slow
def test_our_evidence_agrees_with_dynestys(grid):
    found = run("with_dynesty.py")
    assert_posterior(found, grid)
    (ours, our_error), (theirs, their_error) = found["ln Z, metropolis"], found["ln Z, dynesty"]
    assert abs(ours - theirs) < 3 * np.hypot(our_error, their_error) < 1
    assert ours == pytest.approx(grid["ln Z"], abs=0.2)


@pytest.mark.slow
def test_bilbys_run_sampler(grid, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = run("with_bilby.py")
    assert_posterior(found, grid)
    log_z, error = found["ln Z"]
    assert abs(log_z - grid["ln Z"]) < 3 * error < 1
    assert bilby.read_in_result("outdir/toy_result.json").log_bayes_factor == pytest.approx(log_z, abs=0.01)


@pytest.mark.slow
def test_corner_and_arviz(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = run("with_corner_and_arviz.py")
    for name in ("alpha", "f0", "tc", "amplitude"):
        assert found[f"{name}, ESS"][0] == pytest.approx(found[f"{name}, ESS"][1], rel=0.01)
        assert found[f"{name}, R-hat"][0] == pytest.approx(found[f"{name}, R-hat"][1], abs=2e-6)
    ink = matplotlib.image.imread("corner.png")[..., :3].min(axis=2) < 0.5
    half = len(ink) // 2
    assert ink[half:, :half].mean() > 0.05 > ink[: half // 2, -half // 2 :].mean()  # A lower triangle of panels.


@pytest.mark.parametrize(
    ("chains", "steps", "memory", "fault"),
    [
        (4, 4000, 0.0, None),
        (4, 4001, 0.95, None),
        (2, 4000, 0.5, None),
        (4, 2000, -0.5, None),
        (4, 2000, 0.5, "offset"),
        (4, 2000, 0.5, "wider"),
        (4, 2000, 0.5, "drift"),
        (4, 2000, 0.9, "ties"),
        (4, 2000, 0.5, "heavy tails"),
    ],
)
def test_diagnostics_match_arviz_on_good_chains_and_bad(chains, steps, memory, fault):
    x = scipy.signal.lfilter([1], [1, -memory], np.random.default_rng(0).standard_normal((chains, steps)))
    first = np.arange(chains)[:, None] == 0
    spoiled = {"offset": x + first, "wider": x * (1 + 2 * first), "drift": x + np.linspace(0, 2, steps)}
    x = (spoiled | {None: x, "ties": x.round(), "heavy tails": np.sinh(5 * x)})[fault]
    settings = {"chains": chains, "prior": {"x": (-1e30, 1e30, "uniform")}}
    chain = rb.Chain(x.reshape(-1, 1), ("x",), np.zeros(x.size), 1.0, None, None, settings, {})
    assert chain.ess[0] == pytest.approx(arviz.ess(x), rel=0.02)
    assert chain.rhat[0] == pytest.approx(arviz.rhat(x), rel=1e-9)
    assert (chain.rhat[0] > 1.05) == (fault in spoiled)
