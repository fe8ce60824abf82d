"""What a paper needs of a binary: its own priors, a second waveform, and files that bilby and PESummary can reuse."""

import runpy
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import pytest
from followup_cases import GPS

import roq_network as rn
from roq_followup import InputError, Result, Strain, binary, cli, condition, measure_binary
from roq_followup.data.files import PerDetector
from roq_followup.data.noise_curves import read_noise_curves
from roq_followup.models.binary import injection
from roq_followup.models.binary.model import Binary
from roq_followup.models.binary.remnant import remnant

EXAMPLE = Path(__file__).parent.parent.parent / "examples" / "binary_in_bilby.py"
SOURCE = injection.EXAMPLE | {"luminosity_distance": 1200.0}
QUICK = {"effective_samples": 100, "glitches": False}


def simulated(source=SOURCE, approximant="IMRPhenomXAS", before=24):
    network = injection.simulate(["H1", "L1"], GPS, source, 0, approximant, before, 16)
    return {each.detector: Strain(each.samples, each.start, each.rate) for each in network}


def in_bilby(folder, strain):
    """The stored result, bilby's likelihood, and how far that is from the stored log L."""
    from gwpy.timeseries import TimeSeries

    example = runpy.run_path(str(EXAMPLE))
    series = {name: TimeSeries(each.samples, t0=each.start, sample_rate=each.rate) for name, each in strain.items()}
    stored, like = example["likelihood"](folder, series)
    return stored, like, np.abs(example["differences"](stored, like, 12)).max()


def settings(*words):
    given = ["--out", "x", *words]
    arguments = cli._parser(cli.BINARY).parse_intermixed_args(cli._with_pairs_joined(cli.BINARY, given))
    return cli.Settings.from_options([Binary], vars(arguments)).models[0], arguments.files


# ---- The options


def test_each_body_has_its_own_limits_and_files_may_follow_them():
    model, files = settings("--max-spin", "0.9", "0.05", "H1.h5", "--max-lambda", "0", "3000", "L1.h5")
    assert (model.max_spins, model.max_lambdas, files) == ((0.9, 0.05), (0, 3000), ["H1.h5", "L1.h5"])
    assert model.approximant == "IMRPhenomNSBH" and model.chirp_mass[1] > 5
    model, files = settings("--max-spin", "0.5", "H1.h5", "--sky", "3.44616", "-0.408084")
    assert (model.max_spins, model.sky, files) == ((0.5, 0.5), (3.44616, -0.408084), ["H1.h5"])


def test_a_black_hole_has_no_tides():
    assert settings("--approximant", "IMRPhenomNSBH")[0].max_lambdas == (0, 5000)
    assert settings("--approximant", "IMRPhenomNSBH", "--max-lambda", "2000")[0].max_lambdas == (0, 2000)
    with pytest.raises(ValueError, match="black hole"):
        rn.lal_waveform("IMRPhenomNSBH")(np.arange(30.0, 40), 2.5, 0.2, lambda_1=10)


def test_other_approximants_keep_what_was_set_and_bring_their_own_physics():
    names = ("IMRPhenomXAS", "IMRPhenomTPHM", "IMRPhenomXAS")
    model, _ = settings(*(f"--approximant={name}" for name in names), "--max-spin", "0.9", "0.1", "--sky", "1", "1")
    ((name, other),) = model.variants().items()
    assert (name, other.approximant, other.precessing, other.variants()) == ("IMRPhenomTPHM", name, True, {})
    assert (other.max_spins, other.sky, other.unset) == ((0.9, 0.1), (1, 1), model.unset)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--sky", "197.45", "-23.38"], "in radians"),
        (["--max-spin", "0.1", "0.2", "0.3"], "one number or two"),
        (["--max-spin", "0.5", "2"], "within 0 to 0.999"),
        (["--distance", "50", "40"], "LOW ≤ HIGH"),
        (["--approximant", "IMRPhenomNSBH", "--max-lambda", "100", "100"], "is a black hole"),
        (["--approximant", "IMRPhenomXAS", "--max-lambda", "100"], "for neutron stars"),
        (["--approximant", "IMRPhenomXAS", "--approximant", "Nonsense"], "not one of LAL's"),
    ],
)
def test_a_wrong_prior_or_waveform_is_refused_before_the_work(words, message, tmp_path, capsys):
    assert binary.main(["--demo", "--out", str(tmp_path / "out"), *words]) == cli.REFUSED
    printed = capsys.readouterr()
    assert message in printed.err and "Stage" not in printed.out


# ---- Waveforms in the time domain, and the remnant


@pytest.mark.parametrize("approximant", ["IMRPhenomTPHM", "IMRPhenomB"])
def test_a_waveform_on_a_grid_is_bilbys_and_has_its_times_between_the_bins(approximant):
    from bilby.gw.source import lal_binary_black_hole

    f, masses = np.arange(0, 1024.1, 0.25), (36.0, 18.0)
    spins = dict(a_1=0.5, a_2=0.3, tilt_1=1.0, tilt_2=2.0, phi_12=0.5, phi_jl=1.5)
    if approximant == "IMRPhenomB":
        spins = dict.fromkeys(spins, 0.0)
    arguments = {"reference_frequency": 20.0, "minimum_frequency": 20.0, "maximum_frequency": 1024.0}
    theirs = lal_binary_black_hole(
        f, *masses, 1.0, theta_jn=0.8, phase=0.4, waveform_approximant=approximant, **spins, **arguments
    )
    model = rn.lal_waveform(approximant, grid=(0.25, 20, 1024))
    point = {
        "chirp_mass": np.prod(masses) ** 0.6 / sum(masses) ** 0.2,
        "mass_ratio": 0.5,
        "theta_jn": 0.8,
        "phase": 0.4,
    }
    point |= spins if spins["a_1"] else {}
    nodes = np.array([900, 81, 200, 333])
    for ours, name in zip(model(f[nodes], **point), ("plus", "cross"), strict=True):
        np.testing.assert_allclose(ours, theirs[name][nodes], rtol=1e-5)
    before, after = model(np.array([22.0, 22.0001]), **point)[0]
    assert np.angle(after / before) / (2e-4 * np.pi) == pytest.approx(1.15, abs=0.35)  # The time to the merger.
    with pytest.raises(ValueError, match="only on an even grid"):
        rn.lal_waveform(approximant)


def test_the_remnant_is_that_of_numerical_relativity_and_of_pesummary():
    from pesummary.gw.conversions import nrutils

    equal = {
        "mass_ratio": np.ones(1),
        "chi_1": np.zeros(1),
        "chi_2": np.zeros(1),
        "total_mass_source": np.full(1, 60.0),
    }
    assert np.ravel(list(remnant(equal).values())) == pytest.approx([60 * 0.9516, 0.6864, 60 * 0.0484], rel=4e-3)
    spins = {"a_1": 0.8, "a_2": 0.6, "tilt_1": 1.2, "tilt_2": 2.0, "phi_12": 0.7}
    columns = spins | {
        "spin_1z": 0.8 * np.cos(1.2),
        "spin_2z": 0.6 * np.cos(2.0),
        "mass_ratio": 0.5,
        "total_mass_source": 60,
    }
    ours = remnant({name: np.array([value]) for name, value in columns.items()})["final_spin"]
    theirs = nrutils.bbh_final_spin_precessing_projected_UIB2016(*np.array([[40, 20, *spins.values()]]).T)
    assert ours == pytest.approx(theirs, abs=2e-3)


# ---- A catalogue's PSDs


def test_psds_come_out_of_pesummarys_file_unless_its_runs_differ(tmp_path):
    f = np.arange(20, 500, 0.25)
    curves = {"H1": 1e-46 * (1 + (50 / f) ** 4), "L1": 2e-46 * (1 + (f / 300) ** 2)}
    with h5py.File(tmp_path / "release.h5", "w") as file:
        for name, psd in curves.items():
            file[f"C01:A/psds/{name}"] = np.column_stack([f, psd])[:1000:2]
            file[f"C01:B/psds/{name}"] = np.column_stack([f, psd])
        file["C01:A/posterior_samples"] = np.zeros(9, [("chirp_mass", float)])
        file.create_group("C01:Mixed/psds")
    given = [PerDetector(None, tmp_path / "release.h5")]
    for name, curve in read_noise_curves(given, [], curves).items():
        np.testing.assert_allclose(curve.psd(f), curves[name], rtol=1e-9)
    with h5py.File(tmp_path / "release.h5", "a") as file:
        file["C01:A/psds/L1"][:, 1] *= 1.1
    with pytest.raises(InputError, match=r"different psds in C01:B/psds/L1 and C01:A/psds/L1.*savetxt"):
        read_noise_curves(given, [], curves)


# ---- Whole runs


@pytest.mark.slow
def test_bilby_and_pesummary_reuse_a_calibrated_precessing_run(tmp_path):
    import bilby
    from pesummary.io import read

    f = np.geomspace(10, 2000, 20)
    np.savetxt(tmp_path / "envelope.txt", [[each, 1.01, 0.01, 0.98, -0.02, 1.04, 0.04] for each in f])
    strain = simulated()
    options = {"calibration": {"L1": tmp_path / "envelope.txt"}, "reference_frequency": 35, "lowest": {"H1": 25}}
    result = measure_binary(strain, GPS, max_spin=(0.9, 0.2), **options, **QUICK)
    assert result.samples["a_1"].max() > 0.5 and 0.15 < result.samples["a_2"].max() <= 0.2
    result.save(tmp_path / "out")
    stored, like, error = in_bilby(tmp_path / "out", strain)
    assert error < 0.1 and stored.reference_frequency == 35

    columns = {name: stored.posterior[name].to_numpy() for name in stored.search_parameter_keys}
    np.testing.assert_allclose(stored.priors.ln_prob(columns, axis=0), stored.posterior["log_prior"], atol=1e-3)
    whole = stored.posterior
    stored.posterior = whole[[*columns, "log_likelihood", "log_prior"]].copy()  # bilby wants a prior for every column.
    nearer = stored.priors.copy()
    nearer["luminosity_distance"] = bilby.core.prior.LogUniform(10, 15000)
    weights = np.exp(bilby.core.result.get_weights_for_reweighting(stored, new_prior=nearer)[0])
    distance = columns["luminosity_distance"]
    assert np.polyfit(np.log(distance), np.log(weights), 1)[0] == pytest.approx(-2.4, abs=0.3)
    assert 0 < len(bilby.core.result.reweight(stored, new_prior=nearer).posterior) < len(distance)

    stored.posterior, stored.outdir = whole, str(tmp_path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bilby.gw.result, "safe_save_figure", lambda fig, filename, **_: fig.savefig(filename, dpi=20))
        stored.plot_calibration_posterior()
        stored.plot_waveform_posterior(list(like.interferometers), n_samples=5)
    assert len(list(tmp_path.glob("*.png"))) == 3
    with warnings.catch_warnings(action="ignore"):
        summary = read(str(tmp_path / "out" / "bilby_result.json"))
    np.testing.assert_allclose(summary.samples_dict["final_spin"], result.samples["final_spin"])

    again = condition(strain, GPS, psd=tmp_path / "out" / "psd_L1.txt")
    used = result.products["binary"].measurement.inspiral.segments[1]
    np.testing.assert_allclose(
        again.psd["L1"][40], np.interp(again.f[40], used.layout.frequencies, used.psd), rtol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("approximant", "source"),
    [
        ("IMRPhenomXAS_NRTidalv2", {"chirp_mass": 1.4, "mass_ratio": 0.9, "lambda_1": 300.0, "lambda_2": 600.0}),
        ("IMRPhenomNSBH", {"chirp_mass": 2.55, "mass_ratio": 0.25, "lambda_2": 500.0}),
    ],
)
def test_bilby_gets_log_l_back_with_tides_from_short_strain(approximant, source, tmp_path):
    strain = simulated(
        SOURCE | source | {"chi_1": 0, "chi_2": 0, "luminosity_distance": 90 * source["chirp_mass"]}, approximant, 12
    )
    chirp_mass = 0.99 * source["chirp_mass"], 1.01 * source["chirp_mass"]
    result = measure_binary(strain, GPS, approximant=approximant, tides=True, chirp_mass=chirp_mass, **QUICK)
    result.save(tmp_path)
    assert result.verdict == "binary" and in_bilby(tmp_path, strain)[2] < 0.1
    assert "final_spin" not in result.samples
    if "NSBH" in approximant:
        assert not result.samples["lambda_1"].any() and result.quantiles["lambda_tilde"].high < 200


@pytest.mark.slow
def test_a_counterpart_and_equal_ends_fix_their_parameters(tmp_path):
    strain, options = simulated(), {"approximant": "IMRPhenomXAS", "effective_samples": 300}
    free = measure_binary(strain, GPS, **options)
    free.save(tmp_path)
    sky = SOURCE["ra"], SOURCE["dec"]
    located = measure_binary(strain, GPS, sky=sky, **options)
    assert set(located.samples["ra"]) == {sky[0]} and 3 < located.log_bayes - free.log_bayes < 9

    held = {"chirp_mass": (25, 25), "mass_ratio": (0.7, 0.7), "distance": (1200, 1200), "max_spin": (0.99, 0)}
    result = measure_binary(strain, GPS, sky=sky, **held, **options)
    result.save(tmp_path)
    loaded = Result.load(tmp_path)
    assert not (tmp_path / "skymap.fits").exists() and loaded.sky_area_90 is None and loaded.warnings == []
    for name, value in {"chirp_mass": 25, "mass_ratio": 0.7, "luminosity_distance": 1200, "chi_2": 0}.items():
        np.testing.assert_allclose(loaded.samples[name], value, rtol=1e-12)
    assert loaded.quantiles["theta_jn"].median == pytest.approx(SOURCE["theta_jn"], abs=0.25)
    assert in_bilby(tmp_path, strain)[2] < 0.1 and loaded.log_bayes > located.log_bayes + 2


@pytest.mark.slow
def test_a_wrong_counterpart_is_named_and_makes_no_glitch():
    strain, options = simulated(), {"approximant": "IMRPhenomXAS", "effective_samples": 100}
    result = measure_binary(strain, GPS, sky=(4.0, -0.2), **options)
    assert result.glitches == [] and "The data speak against sky=" in result.warnings[0]
    with pytest.raises(InputError, match="give that in Mpc"):
        measure_binary(strain, GPS, distance=(1.2, 1.2), **options)


@pytest.mark.slow
def test_a_second_waveform_in_the_time_domain_has_a_whole_result_and_runs_on_a_pool(tmp_path):
    class Pool(ThreadPoolExecutor):
        tasks = 0

        def map(self, call, tasks):
            self.tasks += len(tasks)
            return super().map(call, tasks)

    strain = simulated(SOURCE | {"chirp_mass": 50.0, "luminosity_distance": 2500.0})
    with Pool(1) as pool:
        result = measure_binary(strain, GPS, approximant=["IMRPhenomXAS", "IMRPhenomT"], pool=pool, **QUICK)
    assert result.warnings == []
    result.save(tmp_path)
    loaded = Result.load(tmp_path)
    other = loaded.others["IMRPhenomT"]
    assert pool.tasks > 10 and (loaded.approximant, other.approximant) == ("IMRPhenomXAS", "IMRPhenomT")
    assert other.log_bayes == pytest.approx(loaded.log_bayes, abs=1.5) and other.log_bayes != loaded.log_bayes
    assert other.fits["binary"].segment.detectors == loaded.fits["binary"].segment.detectors
    assert in_bilby(tmp_path / "IMRPhenomT", strain)[2] < 0.1
    assert "Other waveforms" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert len(loaded.figures()["waveforms"].legends[0].texts) == 2
