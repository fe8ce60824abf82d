"""The bridge, against bilby's own full likelihood and waveform."""

import copy
import pickle

import bilby
import h5py
import numpy as np
import pytest
from bilby.core.prior import Constraint, Gaussian, LogUniform, PriorDict, Uniform
from bilby.gw.likelihood import GravitationalWaveTransient, ROQGravitationalWaveTransient
from bilby.gw.likelihood.roq import BilbyROQParamsRangeError
from test_examples import run

import roq_bilby
import roq_burst as rb

START, DURATION, RATE = 1_126_259_460, 1, 1024
F = np.arange(20.0, 481.0)  # Inside bilby's grid at both ends.
BOUNDS = {"f0": (80.0, 200.0), "q": (2.0, 10.0), "phase": (0.0, 2 * np.pi)}
GEOMETRY = {"ra": (0, 6), "dec": (-1.5, 1.5), "psi": (0, 3), "geocent_time": (START + 0.45, START + 0.55)}
RANGES = {**BOUNDS, **GEOMETRY, "amplitude": (0, 3e-21), "ellipticity": (-1, 1)}
TRUTH = {name: low + 0.4 * (high - low) for name, (low, high) in RANGES.items()} | {"amplitude": 3e-21}


def uniform(ranges):
    return PriorDict({name: Uniform(*pair) for name, pair in ranges.items()})


def small_rule(f):
    return rb.build_rule(rb.gaussian_pulse, f, {"alpha": (0.01, 0.02)}, training=100, validation=100)


@pytest.fixture(scope="module")
def rule():
    return rb.build_rule(rb.sine_gaussian_q, F, BOUNDS, training=1000, validation=2000)


@pytest.fixture(scope="module")
def detectors(rule):
    bilby.core.utils.random.seed(1)
    network = bilby.gw.detector.InterferometerList(["H1", "L1", "V1"])
    network.set_strain_data_from_power_spectral_densities(RATE, DURATION, START)
    for detector in network:
        detector.minimum_frequency, detector.maximum_frequency = 24, F[-1]
    generator = roq_bilby.WaveformGenerator(rule, duration=DURATION, sampling_frequency=RATE)
    network.inject_signal(parameters=TRUTH, waveform_generator=generator, raise_error=False)
    return network


def assert_agree(roq, full, priors, *extra):
    bilby.core.utils.random.seed(2)
    points = [*extra, *(priors.sample() for _ in range(100))]
    fast, exact = ([like.log_likelihood_ratio(point) for point in points] for like in (roq, full))
    assert np.ptp(exact) > 20
    np.testing.assert_allclose(fast, exact, rtol=0, atol=1e-2)


@pytest.mark.slow
def test_example():
    found = run("bilby_roq.py")
    assert np.sqrt(2 * found["log L at the injection"][0]) == pytest.approx(found["SNR"][0], abs=3)
    assert found["SNR"][0] > 15
    assert found["largest error in log L, bilby's ROQ"][0] < 1e-2
    assert found["largest error in log L, our ROQ"][0] < 1e-3


@pytest.mark.parametrize("name", ["rule.hdf5", "new/folder"])
def test_bilbys_roq_on_our_rule_agrees_with_its_full_likelihood(rule, detectors, tmp_path, name):
    arguments = roq_bilby.export_rule(rule, tmp_path / name)
    arguments["waveform_generator"] = pickle.loads(pickle.dumps(arguments["waveform_generator"]))
    roq = ROQGravitationalWaveTransient(detectors, priors=uniform(RANGES), **arguments)
    assert_agree(roq, GravitationalWaveTransient(detectors, roq_bilby.WaveformGenerator(rule)), uniform(RANGES), TRUTH)
    for _ in range(2):  # bilby's cache must not answer the second call with the last good waveform.
        with pytest.raises(ValueError, match=r"f0=300 lies outside the rule's bounds \(80, 200\)"):
            roq.log_likelihood_ratio(TRUTH | {"f0": 300.0})


@pytest.fixture(scope="module")
def local_rule():
    return rb.build_rule(rb.sine_gaussian_q, F, BOUNDS, local_nodes=28, training=1000, validation=2000)


@pytest.mark.parametrize("narrower", [{}, {"f0": (195.0, 200.0), "q": (9.5, 10.0)}])  # The second lies in one part.
def test_bilby_chooses_among_the_parts_of_a_local_rule(local_rule, detectors, tmp_path, narrower):
    assert any(part.f.size < F.size for part in local_rule.parts)
    priors = uniform(RANGES | narrower)
    roq = ROQGravitationalWaveTransient(
        detectors, priors=priors, **roq_bilby.export_rule(local_rule, tmp_path / "rule.hdf5")
    )
    assert roq.number_of_bases_linear == (1 if narrower else len(local_rule.parts))
    seams = [TRUTH | {name: part.bounds[name][0] for name in BOUNDS} for part in local_rule.parts if not narrower]
    assert_agree(roq, GravitationalWaveTransient(detectors, roq_bilby.WaveformGenerator(local_rule)), priors, *seams)


def test_a_local_rule_is_refused_where_bilby_could_not_choose(local_rule, tmp_path):
    with pytest.raises(ValueError, match="a folder holds one basis"):
        roq_bilby.export_rule(local_rule, tmp_path / "folder")
    with pytest.raises(ValueError, match="parts differ in 'f0'"):
        roq_bilby.export_rule(local_rule, tmp_path / "rule.hdf5", {"f0": None})
    assert not any(tmp_path.iterdir())


def test_the_rule_serves_bilbys_own_sine_gaussian(rule, detectors, tmp_path):
    def at_nodes(frequency_array, hrss, Q, frequency, **kwargs):
        kinds = ("linear", "quadratic")
        return {k: bilby.gw.source.sinegaussian(kwargs[f"frequency_nodes_{k}"], hrss, Q, frequency) for k in kinds}

    def generator(source):
        identity = bilby.gw.conversion.identity_map_conversion
        return bilby.gw.WaveformGenerator(frequency_domain_source_model=source, parameter_conversion=identity)

    priors = uniform({"frequency": BOUNDS["f0"], "Q": BOUNDS["q"], "hrss": (0, 1e-22), **GEOMETRY})
    names = {"f0": "frequency", "q": "Q", "phase": None}
    with pytest.warns(rb.RuleWarning, match="not checked against your source"):
        files = roq_bilby.export_rule(rule, tmp_path / "rule.hdf5", names)
    checked = roq_bilby.export_rule(
        rule, tmp_path / "rule.hdf5", names, waveform_generator=generator(at_nodes), priors=priors
    )
    assert set(checked) == {*files, "waveform_generator"}
    roq = ROQGravitationalWaveTransient(detectors, generator(at_nodes), priors, **files)
    assert_agree(roq, GravitationalWaveTransient(detectors, generator(bilby.gw.source.sinegaussian)), priors)


def test_circular_polarisation_is_bilbys_sine_gaussian(rule):
    f0, q, hrss = 120.0, 9.0, 1e-22
    amplitude = hrss / np.sqrt(q / (4 * np.sqrt(np.pi) * f0))
    generator = roq_bilby.WaveformGenerator(rule, duration=DURATION, sampling_frequency=RATE)
    point = {"f0": f0, "q": q, "phase": np.pi / 2, "amplitude": amplitude, "ellipticity": 1.0}
    ours = generator.frequency_domain_strain(point)
    for mode, theirs in bilby.gw.source.sinegaussian(generator.frequency_array, hrss, q, f0).items():
        np.testing.assert_allclose(ours[mode], theirs, atol=1e-10 * np.abs(theirs).max())


@pytest.mark.parametrize("kind", ["json", "hdf5"])
@pytest.mark.slow
def test_a_run_on_bilbys_roq_is_saved_and_read_back(rule, detectors, tmp_path, kind):
    bilby.core.utils.random.seed(3)
    priors = PriorDict({**TRUTH, "amplitude": Uniform(0, 6e-21)})
    roq = ROQGravitationalWaveTransient(detectors, priors=priors, **roq_bilby.export_rule(rule, tmp_path / "r.hdf5"))
    options = {"nlive": 30, "sample": "unif", "bound": "single", "check_point": False, "print_progress": False}
    bilby.run_sampler(roq, priors, "run", str(tmp_path), save=kind, **options)
    amplitude = bilby.read_in_result(str(tmp_path / f"run_result.{kind}")).posterior["amplitude"]
    assert abs(amplitude.mean() - TRUTH["amplitude"]) < 4 * amplitude.std() < TRUTH["amplitude"]


def test_a_larger_stated_snr_refines_bilbys_time_grid(rule, detectors, tmp_path):
    full = GravitationalWaveTransient(detectors, roq_bilby.WaveformGenerator(rule))
    points = [TRUTH | {"geocent_time": TRUTH["geocent_time"] + lag} for lag in np.linspace(0, 1e-3, 20)]
    errors, copies = [], copy.deepcopy(detectors)
    for snr in (10, 300):
        for detector in copies:
            detector.meta_data["optimal_SNR"] = snr
        arguments = roq_bilby.export_rule(rule, tmp_path / "rule.hdf5")
        roq = ROQGravitationalWaveTransient(copies, priors=uniform(RANGES), **arguments)
        errors.append(max(abs(roq.log_likelihood_ratio(p) - full.log_likelihood_ratio(p)) for p in points))
    assert errors[1] < errors[0] / 5


def test_bilby_refuses_a_prior_wider_than_the_exported_rule(rule, detectors, tmp_path):
    arguments = roq_bilby.export_rule(rule, tmp_path / "rule.hdf5")
    with pytest.raises(BilbyROQParamsRangeError, match="maximum of q"):
        ROQGravitationalWaveTransient(detectors, priors=uniform(RANGES | {"q": (2, 11)}), **arguments)


def test_the_files(rule, tmp_path):
    roq_bilby.export_rule(rule, tmp_path / "rule.hdf5")
    roq_bilby.export_rule(rule, tmp_path / "npy")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["npy", "rule.hdf5"]
    text = (tmp_path / "npy" / "params.dat").read_text()
    assert text.splitlines() == ["# flow fhigh seglen", "20 480 1", "# roq-burst format 1"]
    h = rb.sine_gaussian_q(F, 100, 3, phase=1)
    with h5py.File(tmp_path / "rule.hdf5") as file:
        assert file.attrs["roq_burst_format"] == 1
        for kind, row in (("linear", h), ("quadratic", np.abs(h) ** 2)):
            basis, nodes = (np.load(tmp_path / "npy" / f"{stem}_{kind}.npy") for stem in ("B", "fnodes"))
            np.testing.assert_allclose(row[np.searchsorted(F, nodes)] @ basis, row, atol=1e-5 * np.abs(row).max())
            np.testing.assert_array_equal(file[f"basis_{kind}/0/basis"], basis)
            np.testing.assert_array_equal(file[f"basis_{kind}/0/frequency_nodes"], nodes)


def test_a_single_file_comes_with_the_grid_as_bilby_reads_it_from_a_folder(rule, tmp_path):
    ours = roq_bilby.export_rule(rule, tmp_path / "rule.hdf5")["roq_params"]
    theirs = np.genfromtxt(roq_bilby.export_rule(rule, tmp_path / "npy")["roq_params"], names=True)
    assert (ours.shape, ours.dtype, ours.item()) == ((), theirs.dtype, theirs.item())


def test_a_failed_export_leaves_the_old_file(rule, tmp_path, monkeypatch):
    def disk_full(*_):
        raise OSError("no space left")

    path = tmp_path / "rule.hdf5"
    path.write_bytes(b"old")
    monkeypatch.setattr(h5py.Group, "__setitem__", disk_full)
    with pytest.raises(OSError, match="no space"):
        roq_bilby.export_rule(rule, path)
    assert [item.read_bytes() for item in tmp_path.iterdir()] == [b"old"]


def test_export_refusals(rule, tmp_path):
    (tmp_path / "mine").write_text("keep")
    with pytest.raises(FileExistsError, match="remove it"):
        roq_bilby.export_rule(rule, tmp_path)
    for arguments, message in [
        ((rule, tmp_path / "rule.h5"), r"end the name in \.hdf5"),
        ((rule, tmp_path / "rule.hdf5", {"Q": "q"}), "names has 'Q'"),
        ((small_rule(np.arange(200) / 3), tmp_path / "rule.hdf5"), "power of two, such as 4 s"),
        ((small_rule(np.arange(200) / 2 + 0.1), tmp_path / "rule.hdf5"), "between bilby's bins"),
    ]:
        with pytest.raises(ValueError, match=message):
            roq_bilby.export_rule(*arguments)
    assert [item.name for item in tmp_path.iterdir()] == ["mine"]


def test_generator_refusals(rule, detectors):
    with pytest.raises(ValueError, match="roq=True serves only"):
        GravitationalWaveTransient(detectors, roq_bilby.WaveformGenerator(rule, roq=True)).log_likelihood_ratio(TRUTH)
    with pytest.raises(ValueError, match="lack 'ellipticity'"):
        point = {name: value for name, value in TRUTH.items() if name != "ellipticity"}
        GravitationalWaveTransient(detectors, roq_bilby.WaveformGenerator(rule)).log_likelihood_ratio(point)
    clash = rb.build_rule(lambda f, psi: np.exp(-f / psi), F, {"psi": (50, 60)}, training=100, validation=100)
    with pytest.raises(ValueError, match="'psi' has another meaning"):
        roq_bilby.WaveformGenerator(clash)


@pytest.fixture(scope="module")
def like(rule):
    return rb.ROQLikelihood(rule, rb.sine_gaussian_q(F, 100, 5, 0.5, 100), tc_range=(0.4, 0.6))


PRIORS = {**uniform(BOUNDS), "tc": 0.5, "amplitude": LogUniform(1, 200)}


def test_our_likelihood_takes_parameters_by_name(like):
    wrapped = pickle.loads(pickle.dumps(roq_bilby.Likelihood(like, PRIORS)))
    point = {"amplitude": 100, "tc": 0.5, "unused": 1, "phase": 0, "q": 5, "f0": 100}
    half_norm = rb.sine_gaussian_norm(5 / (2 * np.pi * 100), 100, amplitude=100) / 2
    assert wrapped.log_likelihood_ratio(point) == pytest.approx(half_norm, rel=1e-5)
    assert wrapped.log_likelihood(point) - wrapped.noise_log_likelihood() == wrapped.log_likelihood_ratio(point)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        (PRIORS | {"q": Uniform(2, 11)}, "prior of q.*widen the rule"),
        (PRIORS | {"f0": Gaussian(100, 1)}, "prior of f0"),
        (PRIORS | {"tc": START + 0.5}, "not a GPS time"),
        (PRIORS | {"q": (2, 10)}, "must be a bilby prior"),
        (PRIORS | {"q": Constraint(2, 10)}, "must be a bilby prior"),
        (uniform(BOUNDS), "lacks 'tc'"),
    ],
)
def test_our_likelihood_refuses_priors_that_it_cannot_serve(like, priors, message):
    with pytest.raises(ValueError, match=message):
        roq_bilby.Likelihood(like, priors)


def test_a_prior_that_reaches_a_refused_part_is_refused_before_the_run():
    rule = rb.build_rule(rb.sine_gaussian_q, F, {"f0": (40, 200), "q": (15, 20), "phase": 0}, local_nodes=16)
    with pytest.warns(rb.RuleWarning, match="parts are refused"):
        like = rb.ROQLikelihood(rule, 0 * F, np.where(F < 70, np.inf, 1.0), tc_range=(0.4, 0.6))
    priors = PRIORS | {"q": Uniform(15, 20), "phase": 0}
    roq_bilby.Likelihood(like, priors | {"f0": Uniform(120, 200)})
    with pytest.raises(ValueError, match="the prior reaches the part f0 40 to"):
        roq_bilby.Likelihood(like, priors | {"f0": Uniform(40, 200)})
