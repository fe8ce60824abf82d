"""A chain that is stopped or killed goes on from its checkpoint, to the very same result."""

import _thread
import shutil
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numba import njit

import roq_burst as rb

pytestmark = pytest.mark.filterwarnings("ignore::roq_burst.ChainWarning")

SETUP = """
import numpy as np
import roq_burst as rb

f = np.fft.rfftfreq(2048, 1 / 64)
like = rb.FullLikelihood(rb.sine_gaussian, f, rb.sine_gaussian(f, 1.0, 0.5, 0.1, 10.0))
prior = {"alpha": (0.2, 2), "f0": (0.1, 1), "tc": (-1, 1), "amplitude": (1, 30)}
"""
PROBLEM = {}
exec(SETUP, PROBLEM)
LIKE, PRIOR = PROBLEM["like"], PROBLEM["prior"]


def assert_same(chain, other):
    np.testing.assert_array_equal(chain.samples, other.samples)
    np.testing.assert_array_equal(chain.log_likelihood, other.log_likelihood)
    assert (chain.log_evidence, chain.acceptance) == (other.log_evidence, other.acceptance)


@pytest.mark.parametrize(("proposal", "steps"), [("adaptive", 40_000), ("fisher", 200_000)])
@pytest.mark.slow
def test_ctrl_c_in_burn_in_and_after_it(tmp_path, proposal, steps):
    options = {"steps": steps, "burn": steps, "chains": 2, "thin": 7, "proposal": proposal, "threads": 1}
    for share in (0.1, 0.3):
        seen = []

        def interrupt(done, total, share=share, seen=seen):
            if done > share * total and not seen:
                seen.append(done)
                _thread.interrupt_main()

        with pytest.raises(KeyboardInterrupt):
            rb.metropolis(LIKE, PRIOR, **options, checkpoint=tmp_path, progress=interrupt)
        assert rb._read_archive(tmp_path / "chain-0.npz", "running chain")["steps_done"] >= min(seen[0], 2 * steps)
    resumed = rb.metropolis(LIKE, PRIOR, **options, checkpoint=tmp_path)  # The seed is the one that was drawn.
    assert_same(resumed, rb.metropolis(LIKE, **resumed.settings))
    assert_same(resumed, rb.metropolis(LIKE, PRIOR, **options, checkpoint=tmp_path))


@pytest.mark.slow
def test_kill(tmp_path):
    run = (
        "rb._ChainCheckpoint.INTERVAL = 0\nrb.metropolis(like, prior, 100_000, 5, checkpoint=__import__('sys').argv[1])"
    )
    with subprocess.Popen([sys.executable, "-c", SETUP + run, tmp_path], cwd=Path(rb.__file__).parent) as process:
        while not (tmp_path / "chain-0.npz").exists():
            assert process.poll() is None
            time.sleep(0.01)
        process.kill()
    assert 0 < rb._read_archive(tmp_path / "chain-0.npz", "running chain")["steps_done"] < 120_000
    assert_same(rb.metropolis(LIKE, PRIOR, 100_000, 5, checkpoint=tmp_path), rb.metropolis(LIKE, PRIOR, 100_000, 5))


def test_another_runs_checkpoint_is_refused_and_kept(tmp_path):
    def tilted(slope):
        return lambda theta: slope * theta[0]

    options = {"steps": 100, "seed": 1, "burn": 100, "checkpoint": tmp_path, "log_prior": tilted(1.0)}
    rb.metropolis(LIKE, PRIOR, **options)
    before = (tmp_path / "chain-0.npz").read_bytes()
    other_data = rb.FullLikelihood(rb.sine_gaussian, PROBLEM["f"], 0 * PROBLEM["f"])
    for like, change, cause in (
        (LIKE, {"steps": 200}, "its steps is 100"),
        (other_data, {}, "its data differs"),
        (LIKE, {"log_prior": tilted(2.0)}, "has changed since"),
    ):
        with pytest.raises(ValueError, match=f"checkpoint of another run.*{cause}"):
            rb.metropolis(like, PRIOR, **options | change)
    assert (tmp_path / "chain-0.npz").read_bytes() == before


def test_a_likelihood_of_ones_own_is_known_by_its_state(tmp_path):
    kernel = njit(lambda theta, state: -(theta[0] ** 2) if theta[0] < 8.999 else state[0])

    def run(height):
        like = SimpleNamespace(names=("x",), kernel=kernel, state=np.array([height]))
        return rb.metropolis(like, {"x": (-9, 9)}, 100, 1, burn=100, checkpoint=tmp_path)

    assert_same(run(-99.0), run(-99.0))
    with pytest.raises(ValueError, match="its state differs"):
        run(99.0)


def test_a_run_to_an_effective_size_resumes(tmp_path, monkeypatch):
    options = {"effective_samples": 500, "seed": 3, "chains": 2, "threads": 1, "proposal": "fisher"}
    unbroken, sample = rb.metropolis(LIKE, PRIOR, **options), rb._Run.sample
    lengths = []

    def until_the_chains_are_unequal(run, steps):
        lengths.append(steps)
        if len(lengths) == 4:
            raise KeyboardInterrupt
        sample(run, steps)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(rb._Run, "sample", until_the_chains_are_unequal)
        rb.metropolis(LIKE, PRIOR, **options, checkpoint=tmp_path)
    assert_same(rb.metropolis(LIKE, PRIOR, **options, checkpoint=tmp_path), unbroken)


RELEASED = Path(__file__).parent / "formats" / "checkpoints_v1"
SMALL_F = np.fft.rfftfreq(256, 1 / 16)


@pytest.mark.parametrize("stage", ["burn_in", "sampling"])
@pytest.mark.parametrize("proposal", ["adaptive", "fisher"])
@pytest.mark.parametrize("version", [1, 2])
def test_a_chain_goes_on_from_a_stored_checkpoint(tmp_path, version, proposal, stage):
    like = rb.FullLikelihood(rb.sine_gaussian, SMALL_F, np.load(RELEASED / "data.npy"))
    prior = {"alpha": (0.5, 2), "f0": (0.1, 1, "log"), "tc": 0.1, "amplitude": 20.0}
    shutil.copy(RELEASED.with_name(f"checkpoints_v{version}") / f"{proposal}_{stage}.npz", tmp_path / "chain-0.npz")
    before = np.load(tmp_path / "chain-0.npz")["log_likelihood"]
    assert len(before) == (1000 if stage == "sampling" else 0)
    chain = rb.metropolis(like, prior, 3000, 1, proposal=proposal, burn=1500, checkpoint=tmp_path)
    assert np.array_equal(chain.log_likelihood[: len(before)], before)
    np.testing.assert_allclose(like(np.column_stack([chain[name] for name in prior])), chain.log_likelihood)
    fresh = rb.metropolis(like, prior, 30_000, 2)
    np.testing.assert_allclose(chain.samples.std(axis=0), fresh.samples.std(axis=0), rtol=0.15)
    assert proposal == "fisher" or chain.log_evidence == pytest.approx(fresh.log_evidence, abs=0.5)


def test_a_local_rule_is_put_together_from_checkpoints_of_version_1(tmp_path, monkeypatch):
    monkeypatch.setattr(rb, "_RuleBuilder", None)  # No part may be built again.
    folder, bounds = shutil.copytree(RELEASED / "parts", tmp_path / "parts"), {"alpha": (0.5, 1.5), "f0": (0.2, 1.0)}
    rule = rb.build_rule(rb.sine_gaussian, SMALL_F, bounds, local_nodes=24, checkpoint=folder)
    assert len(rule.parts) == 3
    assert abs(rb.ROQLikelihood(rule, rb.gaussian_noise(SMALL_F, 1.0, 0)).compare([1, 0.5, 0, 10])) < 1e-3
