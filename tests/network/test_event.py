"""An event's own rule against sums over all bins, and its calibration against bilby's."""

import warnings

import lal
import numpy as np
import pytest
from scipy import special, stats

import roq_burst as rb
import roq_network as rn
from roq_network import event_rule
from roq_network.calibration import NODES
from roq_network.marginal import Marginal

START, DURATION, TC_RANGE = 1_126_259_460.0, 4, (2.95, 3.05)
F = np.arange(20 * DURATION, 400 * DURATION + 1) / DURATION
PSD = {name: level * (1 + (50 / F) ** 6) for name, level in (("H1", 1e-47), ("V1", 2e-47))}
PSD["H1"][(F > 59) & (F < 61)] = np.inf  # A line that is left out.
MODEL = rn.lal_waveform("IMRPhenomXAS")
TRUTH = {"chirp_mass": 20.0, "mass_ratio": 0.6, "chi_1": 0.2, "theta_jn": 0.8, "phase": 1.0}
SKY = {"ra": 1.9, "dec": 0.6, "psi": 0.7, "tc": 3.0}
DISTANCE = 1000.0
PRIOR = {
    "chirp_mass": (18.0, 22.0),
    "mass_ratio": 0.6,
    "chi_1": (-0.6, 0.9),
    "theta_jn": 0.8,
    "phase": (0.0, 2 * np.pi),
    "luminosity_distance": (100.0, 5000.0),
    **{name: SKY[name] for name in ("ra", "dec", "psi")},
}


def signals(point):
    """By LAL's patterns and delays."""
    plus, cross = MODEL(F, **{name: point[name] for name in TRUTH})
    ra, dec, psi, tc = (point[name] for name in SKY)
    when, seen = lal.LIGOTimeGPS(START) + tc, {}
    for name in PSD:
        site = lal.cached_detector_by_prefix[name]
        f_plus, f_cross = lal.ComputeDetAMResponse(site.response, ra, dec, psi, lal.GreenwichMeanSiderealTime(when))
        shift = np.exp(-2j * np.pi * F * (tc + lal.TimeDelayFromEarthCenter(site.location, ra, dec, when)))
        seen[name] = (f_plus * plus + f_cross * cross) * shift / point["luminosity_distance"]
    return seen


def observed():
    rng = np.random.default_rng(0)
    seen = signals(TRUTH | SKY | {"luminosity_distance": DISTANCE})
    noise = {name: rng.standard_normal(2 * F.size).view(complex) for name in PSD}
    return {name: seen[name] + noise[name] * np.sqrt(np.minimum(PSD[name], 1e-40) * DURATION / 4) for name in PSD}


DATA = observed()


def on_all_bins(seen):
    return sum(4 / DURATION * np.sum(((DATA[name] - h / 2).conj() * h).real / PSD[name]) for name, h in seen.items())


def rows_of(posterior, count=100):
    rows = np.linspace(0, posterior.samples["tc"].size - 1, count).astype(int)
    return [{name: column[row] for name, column in posterior.samples.items()} for row in rows]


def errors_of(posterior):
    return np.array([row["log_likelihood"] - on_all_bins(signals(row)) for row in rows_of(posterior)])


def likelihood(prior=PRIOR, **options):
    given = {"model": MODEL, "f": F, "data": DATA, "psd": PSD, "start": START, "tc_range": TC_RANGE}
    return rn.EventLikelihood(prior=prior, **given | options)


def run(prior=PRIOR, size=100, **options):
    return rn.importance_sample(likelihood(prior, **options), prior, size, threads=1)


@pytest.fixture(scope="module")
def posterior():
    return run()


def test_log_l_is_the_sum_over_all_bins_and_the_stated_error_is_honest(posterior):
    errors = errors_of(posterior)
    assert posterior.samples["network_snr"].max() > 20
    assert np.abs(errors).max() < 0.02
    assert 0.5 < posterior.likelihood_error / np.abs(errors).max() < 2
    assert not any("log L" in message for message in posterior.warnings)


def test_compare_gives_each_samples_error(posterior):
    count = posterior.samples["tc"].size
    expected = [row["log_likelihood"] - on_all_bins(signals(row)) for row in rows_of(posterior, count)]
    np.testing.assert_allclose(posterior.likelihood.compare(posterior), expected, atol=2e-4)


def test_the_refined_rule_has_far_fewer_nodes_than_bins(posterior):
    assert posterior.likelihood.rule.nodes.size < F.size / 30


@pytest.mark.slow
def test_a_finer_accuracy_is_met(posterior):
    assert np.abs(errors_of(run(accuracy=1e-3))).max() < 1e-3 < np.abs(errors_of(posterior)).max()


def test_a_rule_that_cannot_be_refined_draws_a_warning(monkeypatch):
    smallest = event_rule._smallest_interpolant
    monkeypatch.setattr(event_rule, "_smallest_interpolant", lambda training, fresh, _: smallest(training, fresh, 0.02))
    monkeypatch.setattr(event_rule, "_MOST_TRAINING", 150)
    with pytest.warns(rb.ChainWarning, match="log L is off by up to"):
        posterior = run()
    checked = rows_of(posterior, 300)[::3]  # Such errors have a heavy tail, so other rows would have another largest.
    errors = [row["log_likelihood"] - on_all_bins(signals(row)) for row in checked]
    assert 0.1 < np.abs(errors).max() == pytest.approx(posterior.likelihood_error, rel=1e-3)


@pytest.mark.slow
def test_the_refined_likelihood_serves_any_other_sampler(posterior):
    like, rows = posterior.likelihood, rows_of(posterior)
    points = [[row[name] for name in like.names] for row in rows]
    np.testing.assert_allclose(like(points), [on_all_bins(signals(row)) for row in rows], rtol=0, atol=0.02)


def test_a_signal_that_starts_before_its_segment_draws_a_warning():
    """From 20 Hz these binaries last 1.5 to 2.2 s, and from 60 Hz a tenth of a second."""
    silent = {"data": {"H1": 0j * F}, "psd": {"H1": 1e-47}}
    with pytest.warns(UserWarning, match="before the segment.*longer segment"):
        likelihood(**silent, tc_range=(0.95, 1.05))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        likelihood(**silent)
        likelihood(**silent | {"psd": {"H1": np.where(F < 60, np.inf, 1e-47)}}, tc_range=(0.95, 1.05))


# ---- Calibration


def envelope(amplitude=0.0, phase=0.0, width=0.0):
    """The medians bend with the frequency, and the phase is twice as uncertain as the amplitude."""
    f = np.geomspace(10, 1000, 400)
    median = np.array([1 + amplitude * np.sin(2 * np.log(f)), phase * np.cos(3 * np.log(f))])
    widths = width * np.array([[1], [2]])
    return np.column_stack([f, *median, *(median - widths), *(median + widths)])


@pytest.fixture(scope="module")
def calibration():
    import bilby

    return bilby.gw.detector.calibration


def bilbys_factor(calibration, name, values):
    spline = calibration.CubicSpline(f"recalib_{name}_", F[0], F[-1], NODES)
    return spline.get_calibration_factor(F, **values)


def test_log_l_is_that_of_bilbys_spline_at_each_samples_values(calibration):
    posterior = run(calibration={"V1": envelope(0.05, 0.05, 0.02), "H1": envelope(-0.08, 0.03, 0.01)})
    with_factors, without = [], []
    for row in rows_of(posterior, 40):
        seen = signals(row)
        calibrated = {name: h * bilbys_factor(calibration, name, row) for name, h in seen.items()}
        with_factors.append(row["log_likelihood"] - on_all_bins(calibrated))
        without.append(row["log_likelihood"] - on_all_bins(seen))
    assert np.abs(with_factors).max() < 0.02
    assert np.abs(without).mean() > 0.3
    assert posterior.likelihood_error < 0.02


@pytest.mark.parametrize(("name", "correction"), [("H1", "data"), ("V1", "template")])
def test_the_splines_priors_are_those_that_bilby_reads_from_the_envelope(name, correction, tmp_path):
    from bilby.gw.prior import CalibrationPriorDict

    table = envelope(0.08, 0.06, 0.03)
    np.savetxt(tmp_path / "envelope.txt", table)
    theirs = CalibrationPriorDict.from_envelope_file(
        tmp_path / "envelope.txt", F[0], F[-1], NODES, name, correction_type=correction
    )
    ours = likelihood(calibration={name: table}).calibration
    draws = ours.draw(np.random.default_rng(0), 40_000).reshape(40_000, -1)
    np.testing.assert_allclose(draws.mean(axis=0), [theirs[key].mu for key in ours.names], atol=1.5e-3)
    np.testing.assert_allclose(draws.std(axis=0), [theirs[key].sigma for key in ours.names], rtol=0.02)


def test_an_envelope_of_no_error_changes_nothing(posterior):
    calibrated = run(calibration=dict.fromkeys(PSD, envelope()))
    error = np.hypot(posterior.log_evidence_error, calibrated.log_evidence_error)
    assert calibrated.log_evidence == pytest.approx(posterior.log_evidence, abs=4 * error)
    assert np.abs(errors_of(calibrated)).max() < 0.02
    assert not any(column.any() for name, column in calibrated.samples.items() if name.startswith("recalib"))
    for name in ("chirp_mass", "luminosity_distance", "tc"):
        assert stats.ks_2samp(calibrated.samples[name], posterior.samples[name]).statistic < 0.25


@pytest.mark.slow
def test_the_evidence_is_the_mean_of_the_likelihood_over_the_envelope(calibration):
    """All else is held, so that brute force is a mean over draws of bilby's spline. The source is put too near."""
    point = TRUTH | SKY | {"luminosity_distance": 0.8 * DISTANCE}
    seen, rng = signals(point), np.random.default_rng(0)
    table = envelope(0.0, 0.0, 0.06)
    keys = [f"recalib_V1_{kind}_{n}" for kind in ("amplitude", "phase") for n in range(NODES)]
    draws = rng.standard_normal((4000, 2 * NODES)) * np.repeat([0.06, 0.12], NODES)
    factors = (bilbys_factor(calibration, "V1", dict(zip(keys, draw, strict=True))) for draw in draws)
    log_l = np.array([on_all_bins(seen | {"V1": seen["V1"] * factor}) for factor in factors])
    expected = special.logsumexp(log_l, b=1 / log_l.size)
    posterior = run(point, 1000, calibration={"V1": table})
    error = np.hypot(posterior.log_evidence_error, np.sqrt(np.sum(special.softmax(log_l) ** 2) - 1 / log_l.size))
    assert posterior.log_evidence == pytest.approx(expected, abs=4 * error)
    assert abs(expected - on_all_bins(seen)) > 5 * error
    for name in ("recalib_V1_amplitude_5", "recalib_V1_phase_5"):
        column = draws[:, keys.index(name)]
        assert posterior.samples[name].mean() == pytest.approx(special.softmax(log_l) @ column, abs=0.2 * column.std())


def test_metropolis_refuses_what_it_cannot_marginalise():
    with pytest.raises(ValueError, match="only importance_sample"):
        rn.sample(likelihood(calibration={"H1": envelope()}), PRIOR)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"accuracy": 0}, "accuracy must be positive"),
        ({"f": np.geomspace(20, 400, F.size)}, "evenly spaced"),
        ({"f": F[::-1]}, "evenly spaced and increasing"),
        ({"prior": list(PRIOR)}, "prior must map"),
        ({"prior": {name: PRIOR[name] for name in PRIOR if name != "mass_ratio"}}, "mass_ratio"),
        ({"model": lambda f, chirp_mass: np.ones((3, f.size))}, r"h or \(plus, cross\)"),
        ({"model": lambda f, chirp_mass: np.zeros(f.size)}, "the model is zero"),
        ({"model": lambda f, chirp_mass: np.where(f < 30, np.nan, 1.0)}, "NaN or infinity at chirp_mass"),
        ({"psd": {"H1": PSD["H1"]}}, "psd must map each detector"),
        ({"tc_range": (START + 2.9, START + 3.1)}, "not be GPS times"),
        ({"calibration": {"L1": envelope()}}, "'L1', for which there is no data"),
        ({"calibration": {"H1": envelope()[:, :5]}}, "seven columns"),
        ({"calibration": {"H1": envelope()[:200]}}, "the band is 20 to 400 Hz"),
        ({"calibration": {"H1": envelope() - [0, 1, 0, 1, 0, 1, 0]}}, "not near 1 and 0"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        likelihood(**options)


@pytest.mark.filterwarnings("ignore::roq_burst.ChainWarning")
def test_a_rule_that_was_trained_on_a_narrow_peak_sees_no_peak_far_from_it():
    """Few vectors hold a family of one parameter, and a far waveform can match the signal at as few nodes."""
    f = np.arange(20.0, 512.0, 0.25)
    psd = 2e-47 * (1 + (40 / f) ** 8 + (f / 300) ** 2)
    model = rn.lal_waveform("IMRPhenomXAS", dominant_mode=True)
    data = {"H1": model(f, 30.0, 0.8) / 2500 * np.exp(-2j * np.pi * f * 3.0) + rb.gaussian_noise(f, psd, seed=0)}
    prior = {"chirp_mass": (20, 40), "mass_ratio": 0.8, "phase": (0, 2 * np.pi), "luminosity_distance": (100, 5000)}
    like = rn.EventLikelihood(model, f, prior, data, {"H1": psd}, START, (2.9, 3.1), polarisation="inclination")
    far = np.linspace(20, 27, 600)
    for seed in range(3):
        posterior = rn.importance_sample(like, prior, 100, seed, threads=1)
        marginal = Marginal.of(posterior.likelihood, prior, None)
        log_l = marginal.integrate(np.column_stack([far, 0.8 + 0 * far, 0 * far]), np.random.default_rng(0)).log_l
        assert log_l.max() < 0.75 * posterior.log_evidence
