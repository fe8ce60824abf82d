"""The command for binaries and `measure_binary`, from strain to report.

The real strain is the LIGO Scientific and Virgo Collaborations', through GWOSC.
"""

import subprocess
import sys

import h5py
import lal
import numpy as np
import pandas
import pytest
from followup_cases import GPS, ROOT, result_in

from roq_followup import InputError, Result, Strain, analysis, measure_binary
from roq_followup.binary import main
from roq_followup.data.simulation import design_psd
from roq_followup.models.binary.injection import EXAMPLE, inject, polarisations, simulate, with_derived

RATE = 1024.0
DETECTORS = ("H1", "L1")
FLAGS = ["--chirp-mass", "20", "32", "--effective-samples", "100", "--approximant", "IMRPhenomXAS"]
QUICK = {"chirp_mass": (20, 32), "effective_samples": 100, "approximant": "IMRPhenomXAS"}
LATER = 14.0  # s: the second binary of the batch.
HEAVIER = EXAMPLE | {"chirp_mass": 28.0, "ra": 4.0, "dec": -0.7}
UNSPUN = {name: value for name, value in EXAMPLE.items() if not name.startswith("chi_")}


def simulated(injected, seed=0, detectors=DETECTORS, **options):
    return simulate(detectors, GPS, injected, seed, **{"rate": RATE} | options)


def by_default(sources, **options):
    strain = {source.detector: Strain(source.samples, source.start, source.rate) for source in sources}
    return measure_binary(strain, GPS, **{"effective_samples": 100} | options)


def measured(sources, **options):
    return by_default(sources, **QUICK | options)


def written(sources, folder):
    paths = [str(folder / f"{source.detector}.h5") for source in sources]
    for source, path in zip(sources, paths, strict=True):
        with h5py.File(path, "w") as file:
            file["strain"] = source.samples
            file.attrs.update(epoch=source.start, sample_rate=source.rate)
    return paths


def optimal_snr(injected, detector, approximant="IMRPhenomXAS"):
    """By LAL's waveform and patterns, under the PSD that made the noise."""
    f = np.arange(8 * 400) / 8
    response = lal.cached_detector_by_prefix[detector].response
    angles = [injected[name] for name in ("ra", "dec", "psi")]
    patterns = lal.ComputeDetAMResponse(response, *angles, lal.GreenwichMeanSiderealTime(GPS))
    h = patterns @ polarisations(injected, approximant, 8, 14.0)[:, : f.size]
    return np.sqrt(4 / 8 * np.sum(abs(h[f >= 20]) ** 2 / design_psd(detector, f[f >= 20])))


def assert_recovered(samples, truth, names):
    for name in names:
        assert abs(np.mean(samples[name]) - truth[name]) < 3.5 * np.std(samples[name]), name


def said(result, words):
    return [message for message in result.warnings if words in message]


@pytest.fixture(scope="module")
def strain_files(tmp_path_factory):
    return written(simulated(EXAMPLE), tmp_path_factory.mktemp("binary_strain"))


@pytest.fixture(scope="module")
def folder(strain_files, tmp_path_factory):
    out = tmp_path_factory.mktemp("binary") / "out"
    assert main([*strain_files, "--gps", str(GPS), "--out", str(out), *FLAGS]) == 0
    return out


@pytest.fixture(scope="module")
def table(folder):
    return pandas.read_csv(folder / "samples.csv")


def test_the_truth_is_recovered_without_a_warning(folder, table):
    keys = result_in(folder)
    assert keys["verdict"] == "binary" and keys["warnings"] == []
    names = ["chirp_mass", "chirp_mass_source", "mass_ratio", "chi_eff", "luminosity_distance", "time_offset"]
    assert_recovered(table, with_derived(EXAMPLE), names)
    assert table.chirp_mass.std() < 0.6 and table.chi_eff.std() < 0.1
    np.testing.assert_allclose(table.geocent_time - GPS, table.time_offset, atol=1e-6)
    for name in DETECTORS:
        assert keys["detectors"][name]["snr"] == pytest.approx(optimal_snr(EXAMPLE, name), abs=3)


def test_the_numbers_are_those_of_the_samples(folder, table):
    keys = result_in(folder)
    assert keys["effective_samples"] >= 100 and len(table) == 300
    assert keys["likelihood_error"] < 0.02 and 0 < keys["log_bayes_error"] < 0.15
    assert keys["network_snr"] ** 2 / 2 == pytest.approx(table.log_likelihood.max(), abs=1)
    assert 12 < table.log_likelihood.mean() - keys["log_bayes"] < 35  # What the data tell, in nats.
    assert keys["quantiles"]["chirp_mass_source"] == pytest.approx(table.chirp_mass_source.quantile([0.05, 0.5, 0.95]))
    assert not {"chi_p", "lambda_tilde"} & set(table)


def test_the_report_has_the_priors_and_the_figures(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "comoving volume and source time" in page and "IMRPhenomXAS" in page and "chirp mass of 20 to 32" in page
    assert page.count("<img") >= 4


def test_a_result_is_loaded_and_saved_again_unchanged(folder, table, tmp_path):
    result = Result.load(folder)
    assert result.to_dict() == result_in(folder)
    for name, column in result.samples.items():
        np.testing.assert_allclose(column, table[name], rtol=1e-12)
    result.save(tmp_path)
    assert result_in(tmp_path) == result_in(folder)
    for name in ("samples.csv", "skymap.fits"):
        assert (tmp_path / name).read_bytes() == (folder / name).read_bytes()


@pytest.mark.slow
def test_ligo_skymap_finds_the_source_in_the_maps_volume(folder, table):
    from astropy import units
    from astropy.coordinates import SkyCoord
    from ligo.skymap import distance, moc
    from ligo.skymap.io import read_sky_map
    from ligo.skymap.postprocess import crossmatch

    sky = read_sky_map(str(folder / "skymap.fits"), moc=True)
    probability = sky["PROBDENSITY"] * moc.uniq2pixarea(sky["UNIQ"])
    mean, std = distance.parameters_to_marginal_moments(probability, sky["DISTMU"], sky["DISTSIGMA"])
    assert mean == pytest.approx(table.luminosity_distance.mean(), rel=0.05)
    assert std == pytest.approx(table.luminosity_distance.std(), rel=0.15)
    assert sky.meta["distmean"] == pytest.approx(table.luminosity_distance.mean())
    source = SkyCoord(EXAMPLE["ra"] * units.rad, EXAMPLE["dec"] * units.rad, EXAMPLE["luminosity_distance"] * units.Mpc)
    found = crossmatch(sky, source, contours=[0.9])
    assert found.searched_prob < 0.99 and found.searched_prob_vol < 0.99
    assert found.contour_areas[0] == pytest.approx(result_in(folder)["sky_area_90"], rel=0.02)


def test_bilby_opens_the_result_and_its_priors_hold_the_samples(folder, table):
    import bilby

    theirs = bilby.read_in_result(folder / "bilby_result.json")
    assert theirs.log_bayes_factor == result_in(folder)["log_bayes"]
    assert len(theirs.search_parameter_keys) == 11
    for name in theirs.search_parameter_keys:
        np.testing.assert_allclose(theirs.posterior[name], table[name], rtol=1e-12)
        assert np.all(theirs.priors[name].prob(theirs.posterior[name]) > 0), name


@pytest.mark.slow
def test_pesummary_opens_the_result(folder, table):
    from pesummary.io import read

    found = read(str(folder / "bilby_result.json"))
    assert type(found).__name__ == "Bilby"
    assert found.extra_kwargs["sampler"]["ln_evidence"] == pytest.approx(result_in(folder)["log_bayes"], abs=0.01)
    for name in ("chirp_mass_source", "chi_eff", "luminosity_distance", "ra", "geocent_time"):
        np.testing.assert_allclose(found.samples_dict[name], table[name], rtol=1e-12)


# ---- Refusals


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr(analysis, "analyse", lambda *_, **__: pytest.fail("the analysis was started"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--chirp-mass 30 20", "--chirp-mass needs"),
        ("--chirp-mass 0.01 20", "--chirp-mass must lie within"),
        ("--mass-ratio 1 8", "--mass-ratio must lie within"),
        ("--max-spin 1.5", "--max-spin must lie within"),
        ("--distance 0 1000", "--distance needs"),
        ("--window 5", "--window must lie within"),
        ("--max-lambda 3000 --approximant IMRPhenomXAS", "take a waveform with tides"),
        ("--approximant Unheard", "change --approximant"),
        ("--approximant IMRPhenomD --precessing", "has no precession"),
        ("--approximant IMRPhenomXAS --tides", "has no tides"),
        ("--band 20 900", "keep --band below"),
        ("--band 100 150", "too narrow"),
        ("--effective-samples 0", "--effective-samples needs"),
    ],
)
def test_a_bad_flag_is_refused_before_the_work_starts(words, message, strain_files, no_work, tmp_path, capsys):
    assert main([*strain_files, "--gps", str(GPS), "--out", str(tmp_path / "out"), *words.split()]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out" / "result.json").exists()


def test_the_residual_test_refuses_nine_detectors_before_the_work(no_work):
    (source,) = simulated(None, detectors=["H1"])
    names = ["H1", "H2", "L1", "V1", "K1", "G1", "I1", "E1", "E2"]
    with pytest.raises(InputError, match="up to 8 detectors; give fewer, or drop residual=True"):
        measure_binary(dict.fromkeys(names, Strain(source.samples, source.start, RATE)), GPS, residual=True)


def test_a_strain_file_is_not_taken_for_the_output(strain_files, no_work, capsys):
    assert main([*strain_files, "--gps", str(GPS), "--out", strain_files[0]]) == 2
    assert "H1.h5" in capsys.readouterr().err and h5py.is_hdf5(strain_files[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"f0": (100, 200)}, "not an option of measure_binary"),
        ({"chirp_mass": 30}, "needs two numbers"),
        ({"tides": "yes"}, "True or False"),
        ({"approximant": 7}, "needs a name"),
    ],
)
def test_the_call_refuses_a_bad_option(options, message, strain_files, no_work):
    with pytest.raises(InputError, match=message):
        measure_binary(strain_files, GPS, **options)


# ---- Further runs


@pytest.mark.slow
def test_the_call_gives_what_the_command_does(strain_files, folder, table):
    result = measure_binary(strain_files, GPS, **QUICK)
    assert result.log_bayes == result_in(folder)["log_bayes"]
    np.testing.assert_allclose(result.samples["chirp_mass"], table.chirp_mass, rtol=1e-12)


@pytest.mark.slow
def test_with_no_range_given_the_evidence_falls_by_the_priors_share(strain_files, folder, table):
    result = measure_binary(strain_files, GPS, effective_samples=100, approximant="IMRPhenomXAS")
    narrow = result_in(folder)
    assert result.warnings == []
    expected = narrow["log_bayes"] + np.log((32**2 - 20**2) / (200**2 - 5**2))
    assert result.log_bayes == pytest.approx(expected, abs=0.8)
    assert np.mean(result.samples["chirp_mass"]) == pytest.approx(table.chirp_mass.mean(), abs=table.chirp_mass.std())


@pytest.mark.slow
def test_the_demo_needs_no_files(tmp_path):
    command = [sys.executable, "-m", "roq_followup.binary", "--demo", "--out", str(tmp_path), *FLAGS]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, check=True)
    assert "V1: simulated" in done.stdout and "chirp_mass_source" in done.stdout
    assert_recovered(Result.load(tmp_path).samples, EXAMPLE, ["chirp_mass", "ra", "dec", "luminosity_distance"])
    assert result_in(tmp_path)["sky_area_90"] < 30


@pytest.mark.slow
def test_in_noise_alone_it_finds_nothing():
    result = measured(simulated(None, seed=1))
    assert result.verdict == "noise" and result.log_bayes < 2
    assert said(result, "found nothing") and not said(result, "is not noise")
    assert "chirp_mass" not in result.summary()


@pytest.mark.slow
def test_a_range_that_leaves_out_the_truth_warns_of_more_of_the_signal():
    result = measured(simulated(EXAMPLE), chirp_mass=(14, 18), glitches=False)
    assert said(result, "more of the signal") and said(result, "chirp_mass")
    assert not result.to_dict()["sky_is_trusted"]


@pytest.mark.slow
def test_a_glitch_in_the_residual_is_called_a_glitch():
    """A sine-Gaussian of SNR 14, in L1 alone, just before the merger."""
    sources = simulated(EXAMPLE)
    t = sources[1].start - GPS + 0.1 + np.arange(sources[1].samples.size) / RATE
    glitch = np.exp(-((t / 0.012) ** 2)) * np.sin(2 * np.pi * 220 * t)
    sources[1].samples[:] += 14 * glitch * np.sqrt(design_psd("L1", np.array([220.0])) * RATE / 2 / np.sum(glitch**2))
    result = measured(sources, glitches=False)
    assert any("L1" in message for message in said(result, "glitch"))
    own = result.fits["binary"]
    assert own.detectors["L1"].loudest_tile > 10 and own.detectors["H1"].loudest_tile < 6
    assert not result.fits["binary"].residual_is_noise


@pytest.mark.slow
def test_strain_that_is_too_short_raises_the_lowest_frequency_and_biases_nothing():
    """From 20 Hz this binary lasts 8.5 s. It is loud, so that the distance would show a part that was left out."""
    truth = EXAMPLE | {"chirp_mass": 7.0, "luminosity_distance": 450.0}
    result = measured(simulated(truth, before=5, after=43), chirp_mass=(6.5, 7.5))
    (message,) = result.warnings
    lowest = result.fits["binary"].detectors["H1"].lowest
    assert 25 < lowest < 40 and "too short" in message and f"{lowest:g} Hz" in message
    assert_recovered(result.samples, truth, ["chirp_mass", "luminosity_distance", "time_offset"])


@pytest.mark.slow
def test_four_seconds_of_gw150914_keep_the_band_that_its_own_mass_allows(shared_data):
    """The search cannot rule out binaries that last far longer than the strain, and would start at 40 Hz."""
    strain = {}
    for path in (shared_data / "strain" / "GW150914").glob("*.hdf5"):
        with h5py.File(path) as file:
            samples = file["strain/Strain"][14 * 4096 : 18 * 4096]
            strain[file["meta/Detector"][()].decode()] = Strain(samples, 1126259460, 4096)
    result = measure_binary(strain, 1126259462.42, effective_samples=200, approximant="IMRPhenomXAS")
    assert result.fits["binary"].detectors["H1"].lowest < 30 and not said(result, "not noise")
    assert result.quantiles["chirp_mass"].median == pytest.approx(30.9, abs=0.5)  # cogwheel's, from 32 s.


@pytest.mark.slow
def test_a_batch_measures_each_time_and_outlives_a_bad_one(tmp_path):
    sources = simulated(EXAMPLE)
    inject(sources, HEAVIER, GPS + LATER)
    (tmp_path / "times.txt").write_text(f"{GPS}\n{GPS + LATER}\n{GPS + 500}\n")
    words = [*written(sources, tmp_path), "--triggers", str(tmp_path / "times.txt"), "--out", str(tmp_path / "runs")]
    assert main([*words, *FLAGS, "--chirp-mass", "20", "36", "--workers", "2"]) == 1
    summary = pandas.read_csv(tmp_path / "runs" / "summary.csv")
    assert list(summary.verdict) == ["binary", "binary", "failed"]
    for row, truth in enumerate((EXAMPLE, HEAVIER)):
        result = Result.load(tmp_path / "runs" / str(summary.gps[row]))
        assert_recovered(result.samples, truth, ["chirp_mass", "time_offset"])
        assert summary.chirp_mass_source[row] == pytest.approx(np.median(result.samples["chirp_mass_source"]), rel=1e-4)


@pytest.mark.slow
def test_a_precessing_injection():
    spins = {"a_1": 0.8, "a_2": 0.3, "tilt_1": 1.4, "tilt_2": 2.0, "phi_12": 1.0, "phi_jl": 2.5}
    truth = UNSPUN | spins | {"mass_ratio": 0.35, "theta_jn": 0.9, "luminosity_distance": 1300.0}
    truth |= {"chi_p": 0.8 * np.sin(1.4), "chi_eff": (0.8 * np.cos(1.4) + 0.35 * 0.3 * np.cos(2.0)) / 1.35}
    result = by_default(simulated(truth, approximant="IMRPhenomXPHM"))
    assert result.verdict == "binary" and not said(result, "is not noise") and not said(result, "log L")
    assert_recovered(result.samples, truth, ["chirp_mass", "mass_ratio", "chi_eff", "chi_p", "luminosity_distance"])
    assert np.quantile(result.samples["chi_p"], 0.05) > 0.3  # The prior's is 0.08.


@pytest.mark.slow
def test_an_injection_with_tides():
    stars = {"chirp_mass": 1.3, "mass_ratio": 1.0, "chi_1": 0.01, "chi_2": 0.0, "lambda_1": 900.0, "lambda_2": 900.0}
    truth = EXAMPLE | stars | {"lambda_tilde": 900.0, "luminosity_distance": 90.0}
    sources = simulated(truth, approximant="IMRPhenomXAS_NRTidalv2", before=48, after=16, rate=4096.0)
    result = by_default(sources, tides=True, chirp_mass=(1.295, 1.305), band=(35, 1600))
    assert result.warnings == [] and result.likelihood_error < 0.02
    assert_recovered(result.samples, truth, ["chirp_mass", "lambda_tilde", "luminosity_distance", "time_offset"])
    assert np.std(result.samples["lambda_tilde"]) < 400 and np.std(result.samples["chirp_mass"]) < 5e-4
    assert np.abs(result.samples["chi_1"]).max() <= 0.05


@pytest.mark.slow
def test_neutron_stars_are_found_with_no_flags_and_get_their_tides():
    stars = {"chirp_mass": 1.45, "mass_ratio": 0.9, "chi_1": 0.1, "chi_2": 0.1, "lambda_1": 300.0, "lambda_2": 500.0}
    truth = EXAMPLE | stars | {"chi_eff": 0.1, "luminosity_distance": 200.0}
    result = by_default(simulated(truth, approximant="IMRPhenomXAS_NRTidalv2", before=28, after=4, rate=2048.0))
    assert (result.verdict, result.approximant) == ("binary", "IMRPhenomXP_NRTidalv2")
    assert_recovered(result.samples, truth, ["chirp_mass", "chi_eff", "luminosity_distance"])
    assert np.std(result.samples["chirp_mass"]) < 2e-3 and 0.2 < result.samples["a_1"].max() <= 0.4


@pytest.mark.slow
def test_a_binary_beyond_the_heavy_end_widens_the_range():
    truth = EXAMPLE | {"chirp_mass": 260.0, "chi_1": 0.0, "chi_2": 0.0, "luminosity_distance": 1500.0}
    result = by_default(simulated(truth), approximant="IMRPhenomXAS")
    assert result.verdict == "binary" and not said(result, "presses")
    assert_recovered(result.samples, truth, ["chirp_mass", "mass_ratio"])
    assert np.median(result.samples["chirp_mass"]) > 200 and result.settings.chirp_mass[1] > 260


@pytest.mark.slow
def test_noise_is_said_only_after_light_binaries_have_been_searched():
    result = by_default(simulated(None, seed=2, before=14, after=18))
    assert result.verdict == "noise" and said(result, "chirp masses of 0.9 to 500")


@pytest.fixture
def gw150914(shared_data):
    paths = {name: next((shared_data / "strain" / "GW150914").glob(f"*{name}*5")) for name in DETECTORS}
    return lambda **options: measure_binary(paths, 1126259462.42, **options)


@pytest.mark.slow
def test_gw150914_has_the_published_intervals(gw150914, shared_data):
    published = pandas.read_csv(shared_data / "catalogue" / "published.csv", index_col="Name").loc["GW150914"]
    result = gw150914(effective_samples=500)
    assert result.warnings == [] and 23 < result.network_snr < 26.5
    for name in ("mass_1", "mass_2", "chirp_mass", "chi_eff", "luminosity_distance"):
        low, median, high = result.quantiles[f"{name}_source" if "mass" in name else name]
        below, above = published[f"{name}_lw"], published[f"{name}_up"]
        assert 0.7 * below < median - published[name] < 0.7 * above, name
        assert 0.6 < (high - low) / (above - below) < 1.4, name
    assert np.mean(result.samples["dec"] < -0.9) > 0.7 and 80 < result.sky_area_90 < 400


@pytest.mark.slow
def test_gw150914_is_not_passed_as_a_lighter_binary(gw150914):
    result = gw150914(**QUICK | {"chirp_mass": (15, 19)})
    assert said(result, "more of the signal") and not result.fits["binary"].residual_is_noise


@pytest.mark.slow
def test_gw190814_keeps_the_narrow_end_of_its_ridge(shared_data):
    """Metropolis puts 5 % above a mass ratio of 0.174. The evidences of three separate ranges put 6 % above 0.16."""
    result = measure_binary((shared_data / "strain" / "GW190814").glob("*5"), 1249852257.0, effective_samples=300)
    assert 0.03 < np.mean(result.samples["mass_ratio"] > 0.16) < 0.13


@pytest.mark.slow
def test_gw190620_is_a_binary_although_one_detector_hears_it_and_has_a_loud_glitch_18_s_before(shared_data):
    files = (shared_data / "catalogue").glob("GW190620*.h5")
    result = measure_binary(files, 1245035079.3, effective_samples=100, approximant="IMRPhenomXAS")
    assert (result.verdict, result.glitches) == ("binary", []) and 30 < result.quantiles["chirp_mass"].median < 90


@pytest.mark.slow
def test_a_handful_of_samples_still_make_a_map():
    assert measured(simulated(EXAMPLE), effective_samples=2).sky_area_90 > 0
