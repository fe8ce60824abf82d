"""The network's rule and likelihood, against sums over all bins with LAL's patterns, and in other samplers."""

import pickle
import subprocess
import sys
from types import SimpleNamespace

import bilby
import dynesty
import emcee
import lal
import numpy as np
import pytest
from network_cases import (
    BOUNDS,
    PSD,
    SIZES,
    SKY,
    START,
    TC_RANGE,
    F,
    inclined,
    local_rule,
    log_likelihood,
    packet,
    packet_like,
    packet_rule,
    two_like,
    two_rule,
    unrelated,
)

import roq_bilby
import roq_burst as rb
import roq_network as rn

TRUTH = [130.0, 0.3, *SKY, 2.0]
EXTRINSIC = [(-7, 7), (-np.pi / 2, np.pi / 2), (-4, 4), TC_RANGE, (-3, 3)]


def draws(ranges, count=60):
    """Points in the ranges, a fifth of whose coordinates lie on an edge."""
    u = np.random.default_rng(0).uniform(-0.125, 1.125, (count, len(ranges))).clip(0, 1)
    low, high = np.transpose(ranges)
    return (low + u * (high - low)).clip(low, high)


@pytest.mark.parametrize("rule", [two_rule, local_rule])
@pytest.mark.parametrize("detectors", [["V1"], ["H1", "L1"], list(PSD)])
def test_it_equals_the_sum_over_all_bins_within_its_stated_error(rule, detectors):
    like, data = two_like(detectors, 2.0, rule())
    assert like.names == ("f0", "skew", "ra", "dec", "psi", "tc", "amplitude")
    points = np.vstack([TRUTH, draws([*BOUNDS.values(), *EXTRINSIC])])
    expected = [log_likelihood(data, unrelated(F, *point[:2]), point[2:]) for point in points]
    assert expected[0] > 5
    np.testing.assert_allclose(like(points), expected, rtol=0, atol=like.error)
    assert like.error < 1e-2
    assert like(TRUTH) == like(points)[0]
    np.testing.assert_allclose(like.compare(points), like(points) - expected, atol=1e-4)


def test_a_local_rule_is_split_and_holds_each_polarisation_and_their_cross_term():
    assert len(local_rule().parts) > 1
    for part in local_rule().parts:
        plus, cross = unrelated(part.f, np.mean(part.bounds["f0"]), np.mean(part.bounds["skew"]))
        for rows, interpolant in (([plus, cross], part.linear), ([(plus * cross.conj()).real], part.quadratic)):
            np.testing.assert_allclose(np.array(rows)[:, interpolant.indices] @ interpolant.matrix, rows, atol=1e-5)


@pytest.mark.parametrize(
    ("polarisation", "name", "ends", "pair"),
    [("inclination", "theta_jn", (0, np.pi), inclined), (None, "ellipticity", (-1, 1), lambda h, e: (h, -1j * e * h))],
)
def test_a_rule_of_one_polarisation(polarisation, name, ends, pair):
    like, data = packet_like(["H1", "V1"], 2.0, polarisation)
    assert like.names[:3] == ("f0", "phase", name)
    points = draws([(100, 200), (0, 6), ends, *EXTRINSIC])
    expected = [log_likelihood(data, pair(packet(F, *point[:2]), point[2]), point[3:]) for point in points]
    np.testing.assert_allclose(like(points), expected, rtol=0, atol=1e-3)
    assert abs(like.compare(points)).max() < 1e-3


def test_a_plain_model_is_not_called_again_for_another_sky():
    calls, gain = [], 1.0

    def plain(f, f0, *, skew=0.0):
        calls.append(f.copy())
        pair = unrelated(f, f0, skew)
        f[:] = 0  # A model may write to its argument.
        return gain * pair[0], gain * pair[1]

    like, _ = two_like(["H1", "L1"], 2.0, rn.build_rule(plain, F, BOUNDS, **SIZES))
    points = np.column_stack([np.tile(TRUTH[:2], (60, 1)), draws(EXTRINSIC)])
    points[30:, 0] = 140
    calls.clear()
    np.testing.assert_allclose(like(points), two_like(["H1", "L1"], 2.0)[0](points), atol=1e-3)
    assert len(calls) == 2
    assert (np.diff(calls[0]) > 0).all()
    assert not like.threaded

    before, gain = like(TRUTH), 2.0
    louder, _ = two_like(["H1", "L1"], 2.0, rn.build_rule(plain, F, BOUNDS, **SIZES))
    assert louder([*TRUTH[:-1], TRUTH[-1] / 2]) == pytest.approx(before, abs=1e-3)


def test_a_detector_may_be_given_by_its_tensor_and_position():
    like, data = two_like(["H1", "V1"], 2.0)
    virgo = lal.cached_detector_by_prefix["V1"]
    data, psd = ({"H1": each["H1"], "mine": each["V1"]} for each in (data, PSD))
    own = rn.NetworkLikelihood(
        two_rule(), data, psd, START, TC_RANGE, detectors={"mine": (virgo.response, virgo.location)}
    )
    assert own(TRUTH) == pytest.approx(like(TRUTH), abs=1e-9)


def test_it_is_minus_infinity_outside_its_bounds():
    like, _ = two_like(["H1"], 2.0, bounds={"f0": (100, 150)})
    for place, value in ((0, 151), (3, 1.6), (5, 0.531)):
        assert like([*TRUTH[:place], value, *TRUTH[place + 1 :]]) == -np.inf
    with pytest.raises(ValueError, match="NaN"):
        like([np.nan, *TRUTH[1:]])
    with pytest.raises(ValueError, match="last axis must hold"):
        like(TRUTH[1:])


def test_the_search_finds_the_time_and_the_amplitude():
    like, _ = two_like(["H1", "L1", "V1"], 5.0)
    found = like.search(TRUTH[:-2])
    assert found[-2] == pytest.approx(SKY[-1], abs=4e-4)
    assert found[-1] == pytest.approx(5.0, rel=0.1)


def test_a_part_that_one_detector_refuses_is_refused():
    _, data = two_like(["H1", "L1"], 2.0)
    psd = PSD | {"L1": np.where(F > 130, 1e25, 1.0)}
    with pytest.warns(rb.RuleWarning, match="refused"):
        like = rn.NetworkLikelihood(local_rule(), data, psd, START, TC_RANGE)
    assert 0 < len(like.refused) < len(local_rule().parts)
    assert abs(like.compare([95.0, *TRUTH[1:]])) < like.error
    with pytest.raises(ValueError, match="which is refused"):
        like([199.0, *TRUTH[1:]])
    with pytest.raises(ValueError, match="L1: the prior reaches the part"):
        rn.sample(like, BOUNDS | {"amplitude": (0, 3)})
    with pytest.raises(ValueError, match="L1: under this PSD"):
        rn.NetworkLikelihood(two_rule(), data, psd, START, TC_RANGE)


def test_a_rule_is_saved_and_a_likelihood_is_pickled(tmp_path):
    local_rule().save(tmp_path / "rule.npz")
    like, _ = two_like(["H1", "L1"], 2.0, rn.load_rule(tmp_path / "rule.npz", unrelated))
    assert like(TRUTH) == two_like(["H1", "L1"], 2.0, local_rule())[0](TRUTH)
    with pytest.raises(ValueError, match="the model has changed"):
        rn.load_rule(tmp_path / "rule.npz", lambda f, f0, skew: unrelated(f, f0, skew)[::-1])
    assert pickle.loads(pickle.dumps(two_rule())).bounds == BOUNDS
    code = f"import pickle, sys; print(pickle.load(sys.stdin.buffer)({TRUTH}))"
    printed = subprocess.check_output([sys.executable, "-c", code], input=pickle.dumps(like))
    assert float(printed) == like(TRUTH)


def test_other_samplers_find_the_amplitudes_gaussian(tmp_path):
    like, _ = two_like(["H1", "L1"], 2.0)

    def of_amplitude(amplitude):
        return like([*TRUTH[:-1], amplitude[0]])

    h_h = -(of_amplitude([1]) + of_amplitude([-1]))
    mean, width = (of_amplitude([1]) + h_h / 2) / h_h, h_h**-0.5
    log_z = of_amplitude([mean]) + np.log(np.sqrt(2 * np.pi) * width / 3)
    rng = np.random.default_rng(0)

    walkers = emcee.EnsembleSampler(8, 1, of_amplitude)
    walkers.run_mcmc(emcee.State(rng.uniform(1, 3, (8, 1)), random_state=np.random.RandomState(0).get_state()), 500)
    assert walkers.get_chain(discard=100).mean() == pytest.approx(mean, abs=width / 2)

    nested = dynesty.NestedSampler(of_amplitude, lambda u: 0.5 + 3 * u, 1, nlive=100, rstate=rng)
    nested.run_nested(print_progress=False)
    assert nested.results.logz[-1] == pytest.approx(log_z, abs=0.6)

    bilby.core.utils.random.seed(0)
    priors = dict(zip(like.names[:-2], TRUTH, strict=False)) | {"geocent_time": START + SKY[-1]}
    priors["luminosity_distance"] = bilby.core.prior.PowerLaw(-2, 1 / 3.5, 2)  # Uniform in the amplitude.
    options = {"nlive": 100, "sample": "unif", "check_point": False, "print_progress": False, "save": False}
    result = bilby.run_sampler(roq_bilby.Likelihood(like, priors), priors, outdir=str(tmp_path), **options)
    assert result.log_bayes_factor == pytest.approx(log_z, abs=0.6)


class Series(np.ndarray):
    """A spectrum that knows its frequencies or its start, as gwpy's and PyCBC's do."""


def series(**facts):
    spectrum = np.zeros(F.size, complex).view(Series)
    vars(spectrum).update(facts)
    return spectrum


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": {"H1": F, "L1": F[:-1]}}, "L1: data has shape"),
        ({"data": {"H1": F, "L1": series(frequencies=F + 1)}}, "L1: data is on another frequency grid"),
        ({"data": {"H1": series(epoch=SimpleNamespace(gps=START + 1))}}, "H1: the data begin at GPS"),
        ({"data": {"X9": F}, "psd": {"X9": 1}}, "'X9' is not known.*or pass detectors="),
        ({"data": {}}, "data must map"),
        ({"data": F}, "data must map"),
        ({"psd": {"L1": 1}}, "psd must map each detector that has data"),
        ({"psd": {"H1": -1}}, "H1: psd must be positive"),
        *(({"start": start}, "is no GPS time") for start in (0, 2.0, -START, 1e3 * START, np.nan, None, "today")),
        ({"tc_range": (0.01, 0.5)}, r"off the 1 s segment; keep it within \(0.0213, 0.9787\)"),
        ({"tc_range": (0.5, 0.99)}, "off the 1 s segment"),
        ({"tc_range": (START, START + 0.1)}, "not be GPS times"),
        ({"polarisation": "inclination"}, "has its own two polarisations"),
        *(({"detectors": {"H1": (np.diag([0.5, -0.5, 0]), [0, 0, z])}}, "in metres") for z in (0.021, 6371, 6.371e8)),
        ({"detectors": {"H1": (np.diag([1, -1, 0]), [0, 0, 0])}}, "a response of up to 2"),
        ({"detectors": {"H1": (np.eye(2), [0, 0, 0])}}, "or .tensor, position. with the shapes"),
        ({"detectors": {"L1": (np.eye(3), [0, 0, 0])}}, "for which there is no data"),
        ({"rule": unrelated}, "rule must come from"),
    ],
)
def test_bad_input_is_refused(changes, message):
    given = {"rule": two_rule(), "data": {"H1": 0 * F}, "psd": PSD, "start": START, "tc_range": TC_RANGE}
    with pytest.raises(ValueError, match=message):
        rn.NetworkLikelihood(**given | changes)


def test_a_name_that_is_one_of_lals_bars_needs_a_site():
    given = (two_rule(), {"X1": 0 * F}, {"X1": 1}, START, TC_RANGE)
    with pytest.raises(ValueError, match=r"X1 is the resonant bar.*or pass detectors="):
        rn.NetworkLikelihood(*given)
    hanford = lal.cached_detector_by_prefix["H1"]
    rn.NetworkLikelihood(*given, detectors={"X1": (hanford.response, hanford.location)})


def test_a_model_of_the_wrong_kind_is_refused():
    of_a_sum = rb.build_rule(lambda f, slope: (f, slope * f), F, {"slope": (0, 1)}, training=50, validation=50)
    with pytest.raises(ValueError, match="or for two polarisations roq_network"):
        rb.ROQLikelihood(of_a_sum, 0 * F)
    with pytest.raises(ValueError, match=r"must return \(plus, cross\)"):
        rn.build_rule(packet, F, {"f0": (100, 200), "phase": 0})
    with pytest.raises(ValueError, match="applies 'psi' itself"):
        rn.build_rule(lambda f, psi: (f, f), F, {"psi": (0, 1)})
    with pytest.raises(ValueError, match="unknown polarisation"):
        rn.NetworkLikelihood(packet_rule(), {"H1": F}, PSD, START, TC_RANGE, polarisation="circular")


def test_a_detector_whose_psd_is_too_low_is_named():
    f = np.arange(20.0, 400.0, 0.5)
    rule = rb.build_rule(rb.sine_gaussian_q, f, {"f0": (90, 110), "q": (5, 9)})
    data = {"H1": rb.gaussian_noise(f, 1.0, seed=0), "L1": rb.gaussian_noise(f, 9.0, seed=1)}
    with pytest.warns(UserWarning, match="may pass for a signal") as caught:
        rn.NetworkLikelihood(rule, data, {"H1": 1.0, "L1": 1.0}, 1e9, (0.9, 1.1))
    assert [str(warning.message)[:3] for warning in caught] == ["L1:"]
