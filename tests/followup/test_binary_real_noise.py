"""A binary with a glitch on it, with errors of calibration, and the test of what it leaves."""

from types import SimpleNamespace

import numpy as np
import pytest
from followup_cases import GPS, result_in

import roq_network as rn
from benchmarks import wavelets_injections as bursts
from roq_followup import InputError, Result, Strain, measure_binary
from roq_followup.binary import main
from roq_followup.data.strain import open_strain
from roq_followup.models.binary.glitches import pooled_warnings
from roq_followup.models.binary.injection import EXAMPLE, simulate

OPTIONS = {"chirp_mass": (20, 32), "effective_samples": 100, "band": (20, 256), "approximant": "IMRPhenomXAS"}


def measured(sources, **options):
    strain = {source.detector: Strain(source.samples, source.start, source.rate) for source in sources}
    return measure_binary(strain, GPS, **OPTIONS | options)


def with_bursts(time, binary=EXAMPLE, **snrs):
    """The example in H1 and L1, and a blip so long after the trigger with these signed SNRs."""
    sources = simulate(["H1", "L1"], GPS, binary, 0)
    blip = np.exp(-1.5 * np.log(np.maximum(bursts.F, 1) / 90) ** 2 - 2j * np.pi * bursts.F * (32 + time))
    for source in sources:
        scale = snrs.get(source.detector, 0) / bursts.snr_in(source.detector, blip)
        source.samples[:] += source.rate * np.fft.irfft(scale * blip)
    return sources


def envelope(path, amplitude=1.0, width=0.0, low=10.0):
    rows = [[f, amplitude, 0, amplitude - width, -width, amplitude + width, width] for f in np.geomspace(low, 2000, 20)]
    np.savetxt(path, rows, header="Frequency Median Mag Phase")
    return path


def test_free_directions_are_gaussian_amplitudes_integrated_out():
    """The noise and the directions together are one Gaussian, whose covariance can be written down."""
    rng = np.random.default_rng(0)
    f = np.arange(30.0, 90.0, 0.5)
    data, *rows = rng.standard_normal((4, 2 * f.size)).view(complex)
    rows, psd = np.array(rows), 1 + f / 30

    def model(f, width):
        return np.exp(-((f - 60) ** 2) / width) + 0j

    like = rn.EventLikelihood(model, f, {"width": (50, 100)}, {"H1": data}, {"H1": psd}, GPS, (0.9, 1.1))
    whitening = np.sqrt(4 * 0.5 / psd)
    covariance = np.eye(f.size) + (rows * whitening).T @ (rows * whitening).conj()

    def log_density(rest):
        return -np.vdot(rest * whitening, np.linalg.solve(covariance, rest * whitening)).real / 2

    beside = like.beside({"H1": 5 * rows}).beside({"H1": rows})  # The second takes the place of the first.
    theta = [70.0, 2.0, 0.5, 0.7, 0.3, 1.0, 3.0]
    columns = dict(zip(like.names, np.transpose([theta]), strict=True))
    expected = log_density(data - like.signals(theta)["H1"]) - log_density(data)
    assert beside._on_all_bins(columns, [0], None) == pytest.approx([expected])


@pytest.mark.slow
def test_a_glitch_is_sampled_with_the_binary_unasked(cache, tmp_path):
    clean, sources = with_bursts(0), with_bursts(0.0, L1=20)
    expected = measured(clean)
    assert any("Add glitches=True" in warning for warning in measured(sources, glitches=False).warnings)

    result = measured(sources, cache=cache)
    assert (result.verdict, result.glitches, result.warnings) == ("binary", ["L1"], [])
    assert result.detectors["L1"].glitch.snr == pytest.approx(20, abs=3)
    assert result.likelihood_error < 0.05 and result.log_bayes < expected.log_bayes + 5
    for name in ("chirp_mass", "chi_eff", "luminosity_distance"):
        width = expected.samples[name].std()
        assert result.samples[name].mean() == pytest.approx(expected.samples[name].mean(), abs=1.5 * width)
        assert 0.8 * width < result.samples[name].std() < 2 * width

    result.save(tmp_path)
    assert result_in(tmp_path)["glitches"] == Result.load(tmp_path).glitches == ["L1"]
    assert "A binary, beside a glitch in L1" in (tmp_path / "report.html").read_text(encoding="utf-8")
    (written,) = open_strain([tmp_path / "deglitched_L1.hdf5"])
    difference = np.fft.rfft(written.read_all()[0] - clean[1].samples) / written.rate
    assert bursts.snr_in("L1", difference) < 8  # The glitch had 20.


@pytest.mark.slow
def test_a_glitch_alone_is_no_binary(cache):
    sources = with_bursts(0.0, binary=None, H1=20)
    assert measured(sources, chirp_mass=(20, 200), glitches=False).verdict == "binary"
    result = measured(sources, chirp_mass=(20, 200), cache=cache)
    assert (result.verdict, result.glitches) == ("glitch", ["H1"]) and result.log_bayes < 5


@pytest.mark.slow
def test_a_clean_binary_has_no_glitch_and_leaves_noise(cache, tmp_path):
    result = measured(with_bursts(0), glitches=True, residual=True, background=1, cache=cache)
    assert (result.verdict, result.glitches, result.warnings) == ("binary", [], [])
    assert result.residual.snr_90 < 9 and result.residual.overlap > 0.85 and len(result.residual.background) == 1
    result.save(tmp_path)
    assert result_in(tmp_path)["residual"]["snr_90"] == Result.load(tmp_path).residual.snr_90 == result.residual.snr_90
    assert "The residual test" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_residual_test_catches_a_burst_of_snr_10(cache):
    result = measured(with_bursts(0.2, H1=7, L1=-7), residual=True, glitches=False, cache=cache)
    assert result.residual.snr_90 > 9.5
    assert any(warning.startswith("Wavelets find a burst") for warning in result.warnings)


@pytest.mark.slow
def test_a_zero_envelope_changes_nothing_and_an_offset_moves_the_distance(tmp_path):
    sources = with_bursts(0)
    plain = measured(sources, effective_samples=1000)
    distances = []
    for amplitude in (1.0, 1.25):
        path = envelope(tmp_path / f"{amplitude}.txt", amplitude)
        result = measured(sources, effective_samples=1000, calibration={"H1": path, "l1": path})
        distances.append(
            np.median(result.samples["luminosity_distance"] / plain.quantiles["luminosity_distance"].median)
        )
    assert distances == pytest.approx([1, 1 / 1.25], abs=0.035)  # LIGO's envelope gives the correction to the data.
    result.save(tmp_path / "out")
    assert Result.load(tmp_path / "out").settings.calibration == result.settings.calibration


@pytest.mark.slow
def test_an_envelope_that_does_not_cover_the_band_is_refused(tmp_path):
    with pytest.raises(InputError, match="covers 35 to 2000 Hz, and the band is 20 to 256 Hz; narrow the band"):
        measured(with_bursts(0), calibration={"H1": envelope(tmp_path / "short.txt", low=35)})


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--calibration", "good"], "needs a detector and a path, as in --calibration H1:FILE"),
        (["--calibration", "K1:good"], "names no strain here"),
        (["--calibration", "H1:good", "--calibration", "h1:good"], "given twice"),
        (["--calibration", "H1:narrow"], "seven numbers"),
        (["--calibration", "H1:absent"], "does not exist"),
        (["--background", "3"], "add --residual"),
    ],
)
def test_bad_flags_are_refused_before_the_work(flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savetxt("narrow", np.loadtxt(envelope("good"))[:, :3])
    assert main(["--demo", "--out", "out", *flags]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("size", "error", "words"), [(400, 0.01, []), (60, 0.01, ["60 effective samples of 500"]), (400, 7.3, ["7.3"])]
)
def test_rounds_that_mix_slowly_or_one_that_is_far_off_are_warned_of(size, error, words):
    rounds = [SimpleNamespace(warnings=[], likelihood_error=each) for each in (0.01, error, 0.01)]
    warnings = pooled_warnings(rounds, size, 500)
    assert all(word in warning for word, warning in zip(words, warnings, strict=True))
