"""One trigger's analysis, on simulated strain."""

import h5py
import numpy as np
import pytest
from followup_cases import GPS, OPTIONS, SETTINGS, SIGNAL, result_in

from roq_followup import follow_up
from roq_followup.analysis import analyse
from roq_followup.fitting.convergence import Goal
from roq_followup.fitting.job import Job
from roq_followup.models.sine_gaussian import sampler
from roq_followup.models.sine_gaussian.injection import project, simulate


def run(cache, detectors, signals, settings=SETTINGS):
    """The result for noise in which each detector has its own list of signals."""
    sources = simulate(detectors, GPS, None, seed=0, duration=32)
    for source, own in zip(sources, signals, strict=True):
        for signal in own:
            source.samples[:] += project(source.detector, signal, GPS, source.start, 4096.0, 32 * 4096)
    return analyse(Job(sources, settings, cache, threads=1), GPS).to_dict()


def test_the_result_describes_the_injection(finished):
    result = result_in(finished)
    assert (result["format_version"], result["verdict"]) == (2, "coherent")
    for name in ("f0", "q"):
        assert result[name] == sorted(result[name]) == pytest.approx([SIGNAL[name]] * 3, rel=0.2)
    assert np.hypot(*(d["snr"] for d in result["detectors"].values())) == pytest.approx(result["network_snr"], rel=0.01)
    alone = sum(d["alone"]["log_bayes"] for d in result["sine_gaussian"]["detectors"].values())
    assert result["log_bayes_coherent"] == pytest.approx(result["log_bayes"] - alone)


@pytest.mark.slow
def test_one_detector_has_no_coherence_and_a_seed_repeats(cache):
    result = run(cache, ["L1"], [[SIGNAL]])
    assert (result["verdict"], result["log_bayes_coherent"]) == ("single", None)
    assert run(cache, ["L1"], [[SIGNAL]]) == result


@pytest.mark.slow
def test_unlike_bursts_are_glitches(cache):
    result = run(cache, ["H1", "L1"], [[SIGNAL | {"f0": 110.0}], [SIGNAL | {"f0": 190.0}]])
    assert result["verdict"] == "glitch"
    assert any("It may be a glitch" in warning for warning in result["warnings"])


@pytest.mark.slow
def test_a_glitch_in_a_third_detector_does_not_hide_a_signal(cache):
    result = run(cache, ["H1", "L1", "V1"], [[SIGNAL], [SIGNAL], [SIGNAL | {"f0": 105.0, "hrss": 4e-23}]])
    whole = result["sine_gaussian"]
    assert (
        whole["log_bayes_coherent"] < 0 < whole["without"]["V1"]["log_bayes_coherent"] == result["log_bayes_coherent"]
    )
    assert (result["verdict"], result["glitches"]) == ("partial", ["V1"])
    *heard, virgo = (each["snr"] for each in result["detectors"].values())
    assert virgo is None and np.hypot(*heard) == pytest.approx(result["network_snr"], rel=0.01)


def test_a_very_loud_burst_is_fitted_and_its_quadrature_error_is_measured(cache):
    result = run(cache, ["H1"], [[SIGNAL | {"hrss": 2e-20}]])
    assert result["network_snr"] > 3000
    assert result["f0"] == pytest.approx([SIGNAL["f0"]] * 3, rel=1e-3)
    assert any("quadrature" in warning for warning in result["warnings"]) == (result["quadrature_error"] > 0.01)


def test_a_burst_beyond_the_prior_and_a_short_chain_draw_warnings(cache, monkeypatch):
    monkeypatch.setattr(sampler, "EFFORTS", (1,))
    monkeypatch.setattr(Goal, "rhat", 1 + 1e-9)
    warnings = " ".join(run(cache, ["H1"], [[SIGNAL | {"f0": 215.0, "q": 6.0, "hrss": 1e-22}]])["warnings"])
    assert "upper edge of f0=" in warnings and "has not converged" in warnings
    assert "hrss" not in warnings


def test_the_stated_errors_are_measured(finished):
    result = result_in(finished)
    own = result["sine_gaussian"]
    errors = [result["log_bayes_error"], *(d["alone"]["log_bayes_error"] for d in own["detectors"].values())]
    assert all(0.01 < error < 1 for error in errors)
    assert result["log_bayes_coherent_error"] == pytest.approx(np.linalg.norm(errors))
    assert 0 < result["quadrature_error"] < 1e-3
    assert 200 <= result["effective_samples"] < 2000 and 1 < result["rhat"] < 1.01
    variances = [detector["whitened_variance"] for detector in result["detectors"].values()]
    assert len(set(variances)) == 2 and variances == pytest.approx([1, 1], abs=0.15)
    assert len({result["network_snr"], *(fit["network_snr"] for fit in own["psd_dependence"].values())}) == 3


def test_a_wrong_likelihood_is_caught_on_all_bins(cache, monkeypatch):
    def fit(*arguments, sound=sampler.Sampler.fit, **named):
        posterior = sound(*arguments, **named)
        posterior.samples["log_likelihood"] -= 0.25
        return posterior

    monkeypatch.setattr(sampler.Sampler, "fit", fit)
    result = run(cache, ["H1"], [[SIGNAL]])
    assert result["quadrature_error"] == pytest.approx(0.25, abs=1e-3)
    assert any("off by up to 0.25" in warning for warning in result["warnings"])


def test_warnings_about_the_data_and_the_psd_reach_the_result(cache, tmp_path):
    (source,) = simulate(["H1"], GPS, SIGNAL, seed=0, duration=32)
    with h5py.File(tmp_path / "H1.h5", "w") as file:
        file["strain"] = source.samples
        file.attrs.update(epoch=source.start, sample_rate=source.rate)
        file["quality/simple/DQmask"] = np.where(np.arange(32) == 17, 127 - 64, 127)
        file["quality/injections/Injmask"] = np.where(np.arange(32) == 14, 31 - 2, 31)
    notch = "174 5e-24\n175 4e-25\n190 4e-25\n191 5e-24"  # Too narrow for the curve to be refused.
    (tmp_path / "notched.txt").write_text(f"10 2e-22\n20 2e-23\n50 6e-24\n{notch}\n2000 5e-24\n")
    result = follow_up({"H1": tmp_path / "H1.h5"}, GPS, asd=tmp_path / "notched.txt", cache=cache, **OPTIONS)
    text = " ".join(result.warnings)
    assert "BURST_CAT3 at GPS 1400000001 to 1400000002" in text
    assert "a burst hardware injection is flagged at GPS 1399999998" in text
    assert "the whitened data has variance" in text
    assert "With the PSD estimated off source, the median of" in text


@pytest.mark.slow
def test_the_sky_position_is_the_injections_and_not_its_mirror_image(cache):
    loud = SIGNAL | {"hrss": 5e-22}
    result = analyse(Job(simulate(["H1", "L1", "V1", "K1"], GPS, loud, 0, 32), SETTINGS, cache), GPS)
    for name in ("ra", "dec"):
        assert np.median(result.fits["sine_gaussian"].samples[name]) == pytest.approx(SIGNAL[name], abs=0.03)
