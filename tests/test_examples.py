"""The examples of the method, run as scripts and judged on the numbers that they print."""

import contextlib
import io
import re
import runpy
import sys
from pathlib import Path

import lal
import lalsimulation
import numpy as np
import pytest

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"


def findings(text):
    """The numbers on each line of the form "label: ..."."""
    lines = [line.rpartition(": ") for line in text.splitlines()]
    number = r"(?<![\w.])-?(?:\d+\.?\d*(?:e[-+]?\d+)?|nan|inf)\b"
    return {label: [float(x) for x in re.findall(number, rest)] for label, _, rest in lines if label}


def run(name, *arguments):
    with pytest.MonkeyPatch.context() as patch, contextlib.redirect_stdout(io.StringIO()) as printed:
        patch.syspath_prepend(EXAMPLES)
        patch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
    return findings(printed.getvalue())


def load(name):
    return runpy.run_path(str(EXAMPLES / name))


def test_every_example_is_indexed_and_tested():
    scripts = {path.name for path in EXAMPLES.glob("*.py")}
    index = (EXAMPLES.parent / "docs" / "ecosystem.md").read_text(encoding="utf-8")
    assert set(re.findall(r"\(\.\./examples/(\w+\.py)\)", index)) == scripts
    tests = "".join(path.read_text(encoding="utf-8") for path in Path(__file__).parent.glob("test_*.py"))
    assert [name for name in scripts if f'"{name}"' not in tests] == []


@pytest.mark.slow
def test_injection_campaign(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    p_values = [p for (p,) in run("injection_campaign.py", "60").values()]
    assert len(p_values) == 4 and min(p_values) > 0.01 / 4
    assert (tmp_path / "pp.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_forecast(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = run("forecast.py", "--band", "16", "400", "--distance", "100")
    for name in ("luminosity_distance", "theta_jn", "ra", "dec"):
        sampled, predicted = found[f"width of {name}, posterior and Fisher"]
        assert sampled == pytest.approx(predicted, rel=0.1)
    assert (tmp_path / "forecast.png").read_bytes().startswith(b"\x89PNG")


def test_arrival_time():
    found = run("arrival_time.py")
    assert found["largest error in <s|h>, the tc = 0 rule reused"][0] > 0.1
    assert found["largest error in <s|h>, tc in the basis"][0] < 1e-4
    assert found["largest error in <s|h>, interpolated weights"][0] < 1e-4
    assert found["nodes for tc = 0"][0] < found["nodes with tc in the basis"][0] < 2 * found["nodes for tc = 0"][0]
    # Three standard deviations at SNR 40, with the shape known.
    (tc, true_tc), (amplitude, true_amplitude) = found["FFT search, tc"], found["FFT search, amplitude"]
    assert tc == pytest.approx(true_tc, abs=3 * 0.014)
    assert amplitude == pytest.approx(true_amplitude, rel=3 / 40)


def test_template_norm():
    errors = {label.removeprefix("largest relative error, "): x for label, (x,) in run("template_norm.py").items()}
    assert errors.pop("coloured noise, closed form") > 0.1
    assert len(errors) == 5
    assert all(error < 1e-6 for error in errors.values()), errors


def test_time_domain():
    found = run("time_domain.py")
    nodes, samples = found["nodes"]
    assert nodes < samples / 20
    assert found["largest error in <s|h>"][0] < 1e-4
    assert found["<s|h> from all frequencies"][0] > 10
    assert found["<s|h> from the nodes in time"] == pytest.approx(found["<s|h> from all frequencies"], abs=1e-5)


def test_svd_basis():
    found = run("svd_basis.py")
    greedy, svd = (found[f"{name}, mean squared projection error on the training set"][0] for name in ("greedy", "SVD"))
    assert svd < greedy < 1e-14  # No basis of its size beats the SVD in the mean.
    for name in ("greedy", "SVD"):
        assert found[f"{name}, largest squared interpolation error on fresh points"][0] < 1e-11
        assert found[f"{name}, largest error in log L"][0] < 1e-4


@pytest.fixture(scope="module")
def inspiral():
    return load("inspiral.py")


@pytest.mark.parametrize(("chirp_mass", "ratio", "phase"), [(2.2, 0.7, 1.0), (2.15, 0.5, 0.0), (2.25, 1.0, 4.0)])
def test_taylor_f2_is_lals(inspiral, chirp_mass, ratio, phase):
    heavier = lal.MSUN_SI * chirp_mass * (1 + ratio) ** 0.2 / ratio**0.6
    spins, orbit = [0] * 6, (1e6 * lal.PC_SI, 0, phase / 2, 0, 0, 0)
    plus, _ = lalsimulation.SimInspiralChooseFDWaveform(
        heavier, heavier * ratio, *spins, *orbit, 1 / 64, 20, 1024, 0, None, lalsimulation.TaylorF2
    )
    bins = np.arange(20 * 64, 1024 * 64 + 1)
    np.testing.assert_allclose(inspiral["taylor_f2"](bins / 64, chirp_mass, ratio, phase), plus.data.data[bins], 1e-8)


@pytest.mark.parametrize("duration", [4, 8, 64])
def test_the_chirp_fits_its_segment(inspiral, duration):
    f, *_, (*_, tc, _) = inspiral["problem"](duration)
    longest = inspiral["taylor_f2"](f[0] + np.array([0, 1e-4]), 2.15, 0.5, 0.0)
    length = np.angle(longest[1] / longest[0]) / (2 * np.pi * 1e-4)
    assert 0.75 * duration < length < tc


@pytest.mark.slow
def test_inspiral():
    found = run("inspiral.py", "8")
    assert found["nodes"][0] < found["bins"][0] / 50
    mean, width = found["chirp mass"]
    assert abs(mean - 2.2) < 3 * width < 0.02
    assert np.sqrt(2 * found["largest log L"][0]) == pytest.approx(20, abs=3)
    assert found["largest error in log L over the posterior"][0] < 1e-3
    assert "warning" not in found


@pytest.mark.slow
def test_ringdown_or_cusp():
    found = run("ringdown_or_cusp.py")
    for injected, other in (("ringdown", "cusp"), ("cusp", "ringdown")):
        log_z, error, snr = found[f"{injected} injected, {injected} fitted"]
        assert snr**2 / 2 - 40 < log_z < snr**2 / 2 - 10  # The best fit, less an Occam factor.
        assert error < 0.5
        assert log_z > found[f"{injected} injected, {other} fitted"][0] + 10


@pytest.mark.slow
def test_ringdown_modes():
    found = run("ringdown_modes.py")
    ratio, width = found["second mode over the first"]
    assert ratio == pytest.approx(np.hypot(1, 1.5) / np.hypot(3, 1), abs=2 * width) and width < 0.3
    assert found["largest difference from the closed form on all bins"][0] < 1e-3 and "warning" not in found


@pytest.mark.slow
def test_echo():
    found = run("echo.py")
    assert found["echo over burst"][0] == pytest.approx(-0.5, abs=0.15)
    assert found["largest difference from the closed form on all bins"][0] < 1e-3 and "warning" not in found


@pytest.mark.slow
def test_lisa():
    found = run("lisa.py")
    distance, width = found["distance in Gpc"]
    assert distance == pytest.approx(25, abs=3 * width) and width < 10
    assert found["largest difference from the closed form on all bins"][0] < 1e-3 and "warning" not in found


def test_lisas_weights_turn_normal_amplitudes_into_an_isotropic_prior():
    example = load("lisa.py")
    distance, cosine, _ = example["reweighted"](example["amplitudes_of"](4.0, -0.3, 0.6, 1.0)[None], 1.0)
    assert (distance[0], cosine[0]) == pytest.approx((4.0, -0.3))
    distance, cosine, weights = example["reweighted"](np.random.default_rng(0).normal(0, 0.5, (10**6, 4)), 0.5)
    counts = np.histogram2d(distance**3, cosine, 3, [(1, 8), (-0.6, 0.6)], weights=weights)[0]
    np.testing.assert_allclose(counts, counts.mean(), rtol=0.1)


@pytest.mark.slow
def test_binary_in_bilby(shared_data, tmp_path):
    from roq_followup import measure_binary

    files = {name: next((shared_data / "strain" / "GW150914").glob(f"*{name}*.hdf5")) for name in ("H1", "L1")}
    measure_binary(files, 1126259462.42, approximant="IMRPhenomXAS", effective_samples=100).save(tmp_path)
    found = run("binary_in_bilby.py", str(tmp_path), *(f"{name}={path}" for name, path in files.items()))
    assert found["largest difference in log L"][0] < 0.1
