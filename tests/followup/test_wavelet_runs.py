"""The follow-up with its wavelets, from strain to files."""

import io
import re
import shutil
from contextlib import redirect_stdout
from dataclasses import replace

import h5py
import numpy as np
import pandas
import pytest
from followup_cases import GPS, OPTIONS, SIGNAL, result_in, settings_of

from benchmarks import wavelets as real
from benchmarks import wavelets_campaigns as campaigns
from benchmarks import wavelets_injections as injections
from roq_followup import InputError, Result, Strain, condition, follow_up
from roq_followup.cli import main
from roq_followup.fitting.settings import Settings
from roq_followup.models import BURST
from roq_followup.models.sine_gaussian.injection import project, simulate
from roq_followup.models.wavelets import posterior as wavelet_model

WITH_WAVELETS = ["--wavelets", "60"]


@pytest.fixture(scope="module")
def terminal():
    return io.StringIO()


@pytest.fixture(scope="module")
def folder(files, flags, terminal, tmp_path_factory):
    out = tmp_path_factory.mktemp("wavelets")
    more = ["--background", "2", "--subtract", "h1", *WITH_WAVELETS]
    with redirect_stdout(terminal):
        assert main([*files, "--gps", str(GPS), "--out", str(out), *flags, *more]) == 0
    return out


def wavelet(time, f0, q=5):
    return np.exp(-0.5 * (q * (injections.F / f0 - 1)) ** 2 - 2j * np.pi * injections.F * time)


def signal(snr, detectors=("H1", "L1")):
    h = wavelet(-0.01, 130) + wavelet(0.01, 170)
    return injections.scaled(injections.project((h, 0.5j * h), detectors, 1.2, 0.9, 0.3), snr)


@pytest.fixture
def short_chains(monkeypatch):
    """A signal's fit to a glitch is slow to converge, so the chains are stopped sooner than a user's are."""
    for limit in ("MAX_WORK", "QUICK_WORK", "HELD_WORK"):
        monkeypatch.setattr(wavelet_model, limit, 2.0)


@pytest.fixture
def run(cache, short_chains):
    def run(detectors, spectra, **options):
        strain = {s.detector: Strain(s.samples, s.start, s.rate) for s in injections.strain(detectors, spectra, 0)}
        return follow_up(strain, GPS, **OPTIONS | {"wavelets": 60, "cache": cache} | options)

    return run


def test_the_wavelets_give_the_verdict_and_leave_the_sine_gaussians_keys_alone(folder, finished):
    result, without = result_in(folder), result_in(finished)
    wavelets = result["wavelets"]
    assert result["verdict"] == "coherent" and wavelets["converged"] and wavelets["sky_is_trusted"]
    assert wavelets["count"][0] == 1 and wavelets["network_snr"] == pytest.approx(without["network_snr"], abs=1)
    assert (result["background"]["rank"], result["background"]["statistic"]) == (1, wavelets["log_bayes_coherent"])
    assert all(result[key] == without[key] for key in ("sine_gaussian", "f0", "q", "hrss"))
    assert all(
        result[key] == wavelets[key] != without[key] for key in ("network_snr", "log_bayes", "effective_samples")
    )
    assert result["log_bayes_coherent"] == wavelets["log_bayes_coherent"] != without["log_bayes_coherent"]
    assert result["detectors"]["L1"]["snr"] == wavelets["detectors"]["L1"]["snr"]
    assert without["wavelets"] is without["sky_area_90"] is None
    (warning,) = result["warnings"]
    assert warning == "Cleaned strain: The verdict is a signal, and --subtract H1 has taken it out of that strain."
    assert "before you rely on this" not in (folder / "report.html").read_text(encoding="utf-8")


def test_ligo_skymap_reads_the_map_and_finds_the_same_areas(folder):
    from astropy.coordinates import SkyCoord
    from ligo.skymap.io import read_sky_map
    from ligo.skymap.postprocess import crossmatch

    result = result_in(folder)
    sky = read_sky_map(str(folder / "skymap.fits"), moc=True)
    assert sky.meta["gps_time"] == pytest.approx(GPS, abs=1e-3) and sky.meta["instruments"] == {"H1", "L1"}
    assert sky.meta["log_bci"] == pytest.approx(result["wavelets"]["log_bayes_coherent"])
    found = crossmatch(sky, SkyCoord(SIGNAL["ra"], SIGNAL["dec"], unit="rad"), contours=(0.5, 0.9))
    assert found.contour_areas == pytest.approx([result["sky_area_50"], result["sky_area_90"]], rel=0.01)
    assert found.searched_prob < 0.99 and found.searched_area < 3000


def test_the_reconstruction_is_the_injection_and_follows_from_the_samples(folder):
    with h5py.File(folder / "reconstruction.h5") as file, h5py.File(folder / "wavelet_samples.h5") as samples:
        assert list(file) == ["H1", "L1"]
        for detector, group in file.items():
            time, strain = group["time"][:], group["strain"][:]
            truth = project(detector, SIGNAL, GPS, GPS + time[0], 1 / (time[1] - time[0]), time.size)
            assert np.linalg.norm(strain - truth) < 0.25 * np.linalg.norm(truth)
            assert np.all(group["whitened_05"][:] <= group["whitened_50"]) and group["whitened_95"][:].max() > 3
            assert np.std((group["whitened_data"][:] - group["whitened_50"])[abs(time) < 1]) == pytest.approx(
                1, abs=0.1
            )

            rows = {name: column[:][:, None] for name, column in samples["signal/wavelets"].items()}
            near = abs(time) < 0.06
            t = time[near] - rows["time"] - samples[f"signal/delay_{detector}"][:][rows["sample"]]
            width = rows["f0"] / rows["q"]
            each = rows[f"amplitude_{detector}"] * np.exp(2j * np.pi * rows["f0"] * t - 2 * (np.pi * width * t) ** 2)
            mean = np.sum(2 * np.sqrt(2 * np.pi) * width * each.real, axis=0) / len(samples["signal/count"])
            assert np.linalg.norm(mean - strain[near]) < 0.03 * np.linalg.norm(strain)


@pytest.mark.parametrize("ellipticity", [0.8, -0.8])
@pytest.mark.slow
def test_the_ellipticity_has_the_sign_of_lals_injection_in_every_file(ellipticity, cache, short_chains, tmp_path):
    source = SIGNAL | {"ellipticity": ellipticity, "hrss": 3e-22}
    sources = simulate(["H1", "L1", "V1", "K1"], GPS, source, seed=0, duration=32)
    strain = {s.detector: Strain(s.samples, s.start, s.rate) for s in sources}
    follow_up(strain, GPS, **OPTIONS | {"wavelets": 4, "cache": cache}).save(tmp_path)
    with h5py.File(tmp_path / "wavelet_samples.h5") as file:
        columns = [file["signal/ellipticity"][:], pandas.read_csv(tmp_path / "samples.csv").ellipticity]
    assert [np.median(column) for column in columns] == pytest.approx([ellipticity] * 2, abs=0.2)


def test_gwpy_opens_the_subtracted_strain_which_differs_only_by_the_burst(folder, files):
    from gwpy.timeseries import TimeSeries

    cleaned = TimeSeries.read(folder / "subtracted_H1.hdf5")
    with h5py.File(files[0]) as file:
        given, start = file["strain"][:], file.attrs["epoch"]
    assert (cleaned.t0.value, cleaned.sample_rate.value, cleaned.size) == (start, 4096, given.size)
    np.testing.assert_array_equal(cleaned.value[30 * 4096 :], given[30 * 4096 :])  # With its NaN.
    truth = project("H1", SIGNAL, GPS, start, 4096, given.size)
    assert np.linalg.norm(np.nan_to_num(given - cleaned.value) - truth) < 0.3 * np.linalg.norm(truth)


def test_the_command_says_where_the_subtracted_strain_is(folder, terminal):
    last = terminal.getvalue().splitlines()[-1]
    assert last.startswith(f"Wrote {folder / 'report.html'}, and beside it") and "subtracted_H1.hdf5" in last


def test_a_loaded_result_is_saved_again_whole(folder, tmp_path):
    result = Result.load(folder)
    assert result.to_dict() == result_in(folder) and result.wavelets.detectors["L1"].residual.is_noise
    result.save(tmp_path)
    assert {p.name: p.read_bytes() for p in tmp_path.iterdir()} == {p.name: p.read_bytes() for p in folder.iterdir()}
    (tmp_path / "report.html").unlink()
    Result.load(tmp_path).save(tmp_path)
    assert "Sky map" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_page_leads_with_the_wavelets(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    words = ["2024-05-17 16:53:02.000 UTC", "A coherent signal", "Reconstruction", "What is left", "Sky map"]
    places = [page.index(text) for text in (*words, "Duration", "Delay of", "As one sine-Gaussian")]
    assert places == sorted(places)


def test_an_earlier_map_does_not_outlive_its_result(folder, finished, tmp_path):
    out = shutil.copytree(folder, tmp_path / "out")
    Result.load(finished).save(out)
    assert {p.name for p in out.iterdir()} == {p.name for p in finished.iterdir()} | {"subtracted_H1.hdf5"}


@pytest.mark.parametrize("name", ["skymap.fits", "reconstruction.h5", "subtracted_H1.hdf5"])
def test_a_users_own_binary_file_is_kept(name, folder, finished, files, tmp_path):
    theirs = shutil.copy(files[0], tmp_path / name)
    with pytest.raises(InputError, match=f"{name} is not as a run wrote it"):
        Result.load(folder).save(tmp_path)
    Result.load(finished).save(tmp_path)
    assert h5py.is_hdf5(theirs)


def test_a_batch_writes_the_wavelets_files(files, flags, short_chains, tmp_path):
    (tmp_path / "times.txt").write_text(f"{GPS - 8}\n")
    assert (
        main([*files, "--triggers", str(tmp_path / "times.txt"), "--out", str(tmp_path), *flags, *WITH_WAVELETS]) == 0
    )
    result = result_in(tmp_path / repr(GPS - 8))
    assert result["verdict"] == "noise" and not result["wavelets"]["sky_is_trusted"]
    assert result["wavelets"]["network_snr"] < 5
    assert (tmp_path / repr(GPS - 8) / "skymap.fits").read_bytes().startswith(b"SIMPLE")
    (row,) = pandas.read_csv(tmp_path / "summary.csv").itertuples()
    assert row.log_bayes == row.wavelets_log_bayes == pytest.approx(result["wavelets"]["log_bayes"])
    assert row.sine_gaussian_log_bayes == pytest.approx(result["sine_gaussian"]["log_bayes"])
    assert np.isnan(row.sky_area_90) and result["sky_area_90"] is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subtract": "V1"}, "names no strain"),
        ({"subtract": 1}, "needs a detector"),
        ({"subtract": ["H1"], "wavelets": 0}, "needs the wavelets"),
        ({"deglitch": True, "wavelets": 0}, "needs the wavelets"),
        ({"wavelets": 121}, "within 0 to 120"),
        ({"wavelets": 2.5}, "whole number"),
        ({"wavelet_f0": (30, 40)}, "not an option"),
    ],
)
def test_bad_options_are_refused(run, options, message):
    with pytest.raises(InputError, match=message):
        run(["H1"], {}, **options)


def test_the_wavelets_ranges_are_wider_unless_they_are_given():
    def ranges(**options):
        settings = Settings.from_options(BURST, options)
        return settings.wavelet_f0, settings.wavelet_q, settings.wavelet_window

    assert ranges() == ((20, 512), (1.5, 30), 0.5)
    assert ranges(f0=(32, 512), window=0.1) == ((32, 512), (1.5, 30), 0.1)
    assert ranges(band=(25, 900))[0] == (25, 512)


@pytest.fixture(scope="module")
def deglitched(cache, tmp_path_factory):
    """A glitch of SNR 20 in L1, on top of a signal of SNR 25: the result, its folder, and the strain without it."""
    spectra = signal(25, ("H1", "L1", "V1"))
    clean = injections.strain(list(spectra), spectra, 0)[1]
    spectra["L1"] = spectra["L1"] + injections.scaled({"L1": wavelet(0.015, 110, 6)}, 20)["L1"]
    strain = {s.detector: Strain(s.samples, s.start, s.rate) for s in injections.strain(list(spectra), spectra, 0)}
    result = follow_up(strain, GPS, **OPTIONS | {"wavelets": 60, "cache": cache, "deglitch": True})
    out = tmp_path_factory.mktemp("deglitched")
    result.save(out)
    return result, out, clean


@pytest.mark.slow
def test_a_glitch_on_top_of_a_signal_is_named_and_parted_from_it(deglitched):
    from astropy.io import fits

    result, out, _ = deglitched
    found = result.wavelets
    assert (result.verdict, result_in(out)["wavelets"]["glitches"], found.sky_is_trusted) == ("partial", ["L1"], True)
    assert found.network_snr == pytest.approx(25, abs=2.5)
    assert found.detectors["L1"].glitch.snr == pytest.approx(20, abs=2.5)
    assert found.detectors["L1"].glitch.time == pytest.approx(0.015, abs=0.004)
    assert "A coherent signal, with a glitch in L1" in (out / "report.html").read_text(encoding="utf-8")
    assert Result.load(out).wavelets == found and result.glitches == ["L1"]
    assert len({axes.get_ylim() for axes in result.figures()["reconstruction"].axes}) == 4

    header = fits.getheader(out / "skymap.fits", 1)
    assert found.network_snr**2 / 2 - 250 < result.log_bayes < found.network_snr**2 / 2  # It is without the glitch.
    assert (header["LOGBSN"], header["LOGBCI"]) == pytest.approx((result.log_bayes, result.log_bayes_coherent))
    (joint,) = (row.log_bayes for row in found.evidences if row.signal == "polarised" and row.glitches == ["L1"])
    own = [max(each.glitch_log_bayes, 0) for each in found.detectors.values()]
    assert result.log_bayes_coherent == pytest.approx(joint - sum(own)) and result.log_bayes_coherent > 3
    assert f"{header['LOGBSN']:.1f}, for the signal beside the glitch" in result.summary()


@pytest.mark.slow
def test_no_label_is_cut_off_at_a_figures_edge(deglitched):
    for name, figure in deglitched[0].figures().items():
        assert all(figure.bbox_inches.padded(0.01).contains(*xy) for xy in figure.get_tightbbox().corners()), name


@pytest.mark.slow
def test_the_banner_is_not_raised_by_a_fit_that_has_no_part_in_the_verdict(deglitched):
    result, out, _ = deglitched
    assert result.warnings and all(warning.startswith("One sine-Gaussian") for warning in result.warnings)
    assert "before you rely on this" not in (out / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_gwpy_and_bilby_load_the_strain_less_the_glitch_alone(deglitched):
    import bilby
    from gwpy.timeseries import TimeSeries

    _, out, clean = deglitched
    assert [path.name for path in out.glob("deglitched_*")] == ["deglitched_L1.hdf5"]
    series = TimeSeries.read(out / "deglitched_L1.hdf5")
    detector = bilby.gw.detector.get_empty_interferometer("L1")
    detector.set_strain_data_from_gwpy_timeseries(series)
    assert (detector.start_time, detector.sampling_frequency) == (clean.start, clean.rate)
    difference = np.fft.rfft(detector.time_domain_strain - clean.samples) / clean.rate
    assert injections.snr_in("L1", difference) < 5  # The glitch had 20, and the signal has 17 in L1.


@pytest.mark.slow
def test_pycbc_takes_the_deglitched_strain_from_gwpy(deglitched):
    pytest.importorskip("pycbc.types", reason="needs PyCBC, which is not among the extras since it holds SciPy back")
    from gwpy.timeseries import TimeSeries

    _, out, clean = deglitched
    series = TimeSeries.read(out / "deglitched_L1.hdf5").to_pycbc()
    assert (float(series.start_time), series.sample_rate) == (clean.start, clean.rate)
    assert injections.snr_in("L1", np.fft.rfft(series.numpy() - clean.samples) / clean.rate) < 5


@pytest.mark.slow
def test_a_glitch_apart_from_the_signal_is_named(run):
    spectra = signal(25)
    spectra["L1"] = spectra["L1"] + injections.scaled({"L1": wavelet(0.25, 140, 3)}, 15)["L1"]
    result = run(["H1", "L1"], spectra, window=0.3)
    assert (result.verdict, result.wavelets.glitches) == ("partial", ["L1"])
    assert result.wavelets.network_snr == pytest.approx(25, abs=2.5)


@pytest.mark.slow
def test_a_signal_that_one_detector_hardly_hears_has_no_glitch_and_a_trusted_map(run):
    loud = injections.scaled({"L1": wavelet(0, 150)}, 12)
    result = run(["L1", "V1"], loud | injections.scaled({"V1": wavelet(0.01, 150)}, 3), deglitch=True)
    assert (result.wavelets.glitches, result.wavelets.sky_is_trusted) == ([], True)
    assert any("names no glitch" in warning for warning in result.warnings)


@pytest.mark.slow
def test_a_very_loud_glitch_is_judged_from_its_own_fit(run):
    result = run(["H1", "L1"], injections.scaled({"L1": wavelet(-0.02, 120) + wavelet(0.02, 180)}, 300), deglitch=True)
    assert (result.verdict, result.wavelets.glitches, result.sky_area_90) == ("glitch", ["L1"], None)
    assert result.wavelets.detectors["L1"].glitch.snr == pytest.approx(300, rel=0.1)
    low, median, high = result.wavelets.count
    assert result.wavelets.count == result.wavelets.detectors["L1"].glitch_count
    assert result.wavelets.log_bayes_error >= result.wavelets.detectors["L1"].glitch_log_bayes_error
    assert 120 < result.wavelets.frequency.median < 180 and "track" in result.figures()
    assert low == 2 and f"{median:.0f} (90 %: 2 to {high:.0f})" in result.summary()


@pytest.mark.slow
@pytest.mark.parametrize(("log_bayes", "fits_the_network"), [(0.4, False), (2.0, True)])
def test_only_a_second_burst_beyond_its_error_makes_a_very_loud_one_be_fitted_again(
    run, monkeypatch, log_bayes, fits_the_network
):
    start, fitted = wavelet_model.WaveletSampler.start, []

    def with_given_evidences(self, prepared, *arguments):
        fitted.append(list(prepared))
        run_to = start(self, prepared, *arguments)

        def altered(samples):
            posterior = run_to(samples)
            if list(prepared) == ["H1"]:
                return replace(posterior, log_bayes=log_bayes, log_bayes_error=0.3)
            return replace(posterior, log_bayes_error=max(posterior.log_bayes_error, 1.0))

        return altered

    monkeypatch.setattr(wavelet_model.WaveletSampler, "start", with_given_evidences)
    run(["H1", "L1"], injections.scaled({"L1": wavelet(-0.02, 120) + wavelet(0.02, 180)}, 300))
    assert (["H1", "L1"] in fitted) == fits_the_network


@pytest.mark.slow
def test_a_detector_that_hears_nothing_counts_for_neither_side(run):
    with_geo, without = run(["H1", "L1", "G1"], signal(16, ("H1", "L1", "G1"))), run(["H1", "L1"], signal(16))
    assert with_geo.verdict == without.verdict == "coherent"
    assert with_geo.wavelets.log_bayes_coherent == pytest.approx(without.wavelets.log_bayes_coherent, abs=1.5)
    assert run(["H1", "G1"], signal(16, ("H1", "G1"))).verdict == "undecided"


@pytest.mark.slow
def test_a_lone_burst_is_a_glitch_only_if_the_fit_explains_it(run, tmp_path):
    spectra = injections.scaled({"L1": wavelet(-0.02, 120) + wavelet(0.02, 180)}, 40)
    fitted = run(["H1", "L1"], spectra)
    assert (fitted.verdict, fitted.wavelets.residual_is_noise, fitted.wavelets.sky_is_trusted) == (
        "glitch",
        True,
        False,
    )

    result = run(["H1", "L1"], spectra, wavelets=1)
    assert result.wavelets.log_bayes_coherent < -6
    assert (result.verdict, result.sky_area_90, result.wavelets.sky_is_trusted) == ("undecided", None, False)
    assert result.warnings[0].startswith("What is left after the wavelets' fit is not noise: L1")
    assert any("reaches the largest count" in warning for warning in result.warnings)
    assert result.summary().startswith("What is left after the fit is not noise")
    result.save(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Do not point a telescope by this map:\none signal does not explain the data." in page


@pytest.mark.slow
def test_a_third_detector_whose_noise_keeps_a_glitch_undecided_is_named(run):
    spectra = injections.scaled({"L1": wavelet(0, 150)}, 40) | injections.scaled({"V1": wavelet(0.4, 150)}, 12)
    result = run(["H1", "L1", "V1"], spectra)
    assert result.verdict == "undecided"
    assert re.match(r"What is left .* V1 keeps a tile .* Or run without V1\.$", result.warnings[0])


def test_what_a_subtraction_leaves_below_the_band_is_named(run):
    parts = [injections.scaled({"H1": wavelet(0, f0, 8)}, snr)["H1"] for f0, snr in ((150, 15), (50, 40))]
    result = run(["H1"], {"H1": sum(parts)}, band=(80, 400), subtract="H1")
    assert any(re.search(r"keeps a tile of SNR [34]\d at [45]\d Hz, below the band", text) for text in result.warnings)


@pytest.mark.slow
def test_data_too_loud_for_the_wavelets_get_the_sine_gaussian_and_a_warning(run):
    spectra = injections.scaled({"H1": wavelet(0, 150)}, 1e5)
    result = run(["H1"], spectra)
    assert (result.verdict, result.wavelets) == ("single", None)
    assert any("the wavelets take up to 20000. They are left out" in warning for warning in result.warnings)
    with pytest.raises(InputError, match="Drop subtract="):
        run(["H1"], spectra, subtract="H1")


@pytest.mark.parametrize("call", [follow_up, condition])
def test_ligo_india_under_bilbys_name_is_refused(call):
    sources = simulate(["H1", "L1"], GPS, SIGNAL, seed=0, duration=16)
    strain = {name: Strain(s.samples, s.start, s.rate) for name, s in zip(["H1", "A1"], sources, strict=True)}
    with pytest.raises(InputError, match=r"A1, which is a resonant bar in LAL.*LIGO-India.*'I1'"):
        call(strain, GPS)


@pytest.mark.slow
def test_band_passed_noise_is_noise(cache):
    """Most of the range of f0 lies in the stop band, where a wavelet's norm would be the quadrature's error."""
    from gwpy.timeseries import TimeSeries

    noise = TimeSeries(np.random.default_rng(0).normal(0, 4e-22, 32 * 4096), t0=GPS - 16, sample_rate=4096)
    options = OPTIONS | {"wavelets": 60, "cache": cache}
    result = follow_up({"H1": noise.bandpass(50, 125)}, GPS, **options | {"f0": (100, 400), "q": (5, 30)})
    assert result.verdict == "noise" and -4 < result.wavelets.log_bayes < 0
    assert result.wavelets.converged and result.wavelets.quadrature_error < 0.01


@pytest.mark.slow
def test_one_detector(run, tmp_path):
    result = run(["H1"], injections.scaled({"H1": wavelet(0, 150)}, 15))
    assert (result.verdict, result.wavelets.log_bayes_coherent) == ("single", None)
    assert result.sky_area_90 is None and not result.wavelets.sky_is_trusted
    result.save(tmp_path)
    assert Result.load(tmp_path).wavelets == result.wavelets


@pytest.mark.slow
def test_a_case_of_each_campaign(cache, short_chains, shared_data):
    model, job = campaigns.make_model(settings_of(), cache)
    burst = campaigns.burst(model, job, ["ringdown"], 20, False, seed=0)
    assert burst["verdict"] == "coherent" and burst["match"] > 0.92 and burst["level"] < 0.9
    noise, glitch = (campaigns.glitches(model, job, count, seed=2) for count in (0, 1))
    assert noise["verdict"] == "noise"
    assert glitch["verdict"] in ("glitch", "undecided") and not glitch["trusted"]


@pytest.mark.slow
def test_gw150914(shared_data, cache):
    result = real.run_event(shared_data, "GW150914", cache=cache)
    assert (result.verdict, result.warnings) == ("coherent", [])
    assert result.wavelets.network_snr > 23
    assert 310 < result.sky_area_90 < 620  # Between the first maps of cWB and of LALInference (arXiv:1602.08492).
    assert min(real.template_matches(shared_data, result).values()) > 0.95


@pytest.mark.slow
def test_gw170814(shared_data, cache):
    """The area scatters by 2 % between seeds at so many samples, and by over 10 % at a tenth of them."""
    result = real.run_event(shared_data, "GW170814", cache=cache, effective_samples=3000)
    assert result.verdict == "coherent" and result.sky_area_90 < 250
    # Virgo has a feature 60 ms after the merger, which must not be drawn as a part of the signal.
    assert result.wavelets.possible_glitches == ["V1"] and "a possible glitch" in result.summary()
    *_, signal_in_virgo, _ = result.figures()["reconstruction"].axes
    times, drawn = signal_in_virgo.lines[-1].get_data()
    assert np.abs(drawn[times > 0.04]).max() < 0.5 * np.abs(drawn).max()
