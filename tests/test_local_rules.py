"""Rules in several parts, against sums over all bins."""

import multiprocessing
import pickle
import re
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from numba import njit

import roq_burst as rb

pytestmark = pytest.mark.filterwarnings("ignore::roq_burst.ChainWarning", "error::roq_burst.RuleWarning")

F = np.arange(20.0, 1025.0)
BOUNDS = {"f0": (40, 500), "q": (2, 25)}
PSD = 1 + (50 / F) ** 4 + (F / 500) ** 2
QUICK = {"training": 1000, "validation": 2000}


def plain(f, f0, q, phase=0.0):
    assert np.all(np.diff(f) > 0)  # As LAL insists.
    near, mirror = (np.exp(-0.5 * (q * (f / f0 + side)) ** 2) for side in (-1, 1))
    return q / (2 * np.sqrt(2 * np.pi) * f0) * (np.sin(phase) * (near + mirror) - 1j * np.cos(phase) * (near - mirror))


compiled = njit(lambda f, f0, q: rb.sine_gaussian_q(f, f0, q))


def noise(psd=PSD):
    return np.random.default_rng(0).normal(size=2 * F.size).view(complex) * np.sqrt(np.minimum(psd, 1e3) / 4)


def inner(a, b, psd=PSD):
    return 4 * np.sum(a.conj() * b / psd, axis=-1)


def loud(point, tc, snr=100, psd=PSD):
    h = plain(F, *point) * np.exp(-2j * np.pi * F * tc)
    amplitude = snr / np.sqrt(inner(h, h, psd).real)
    return amplitude, amplitude * h


def points_and_seams(rule, count):
    """Random points, and for every part its corners, points on its faces, and their neighbours across the seams."""
    rng = np.random.default_rng(1)
    low, high = np.array(list(rule.bounds.values())).T
    points = [rng.uniform(low, high, (count, low.size))]
    for part in rule.parts:
        a, b = np.array(list(part.bounds.values())).T
        u = rng.uniform(-0.5, 1.5, (10, low.size))
        on_faces = np.where(u < 0, a, np.where(u > 1, b, a + u * (b - a)))
        points += [on_faces, np.nextafter(on_faces, -np.inf).clip(low, high)]
    return np.vstack(points)


@pytest.fixture(scope="module")
def rule():
    return rb.build_rule(rb.sine_gaussian_q, F, BOUNDS, local_nodes=24, **QUICK)


def test_parts_are_small_tile_the_range_and_hold_their_waveforms(rule):
    assert 8 < len(rule.parts) < 80 and max(part.nodes.size for part in rule.parts) <= 24
    area = sum(np.prod(np.diff(list(part.bounds.values()))) for part in rule.parts)
    assert area == pytest.approx(460 * 23)
    assert min(part.f.size for part in rule.parts) < F.size / 10
    rng = np.random.default_rng(0)
    for part in rule.parts:
        h = np.array([plain(F, *point) for point in rng.uniform(*np.array(list(part.bounds.values())).T, (100, 2))])
        rebuilt = np.zeros_like(h)
        rebuilt[:, part.band] = h[:, part.band][:, part.linear.indices] @ part.linear.matrix
        worst = np.max(np.sum(abs(h - rebuilt) ** 2, axis=1) / np.sum(abs(h) ** 2, axis=1))
        assert worst <= 3 * part.error <= 3 * rule.error <= 1e-12
    with pytest.raises(AttributeError, match=r"parts.*rule\.parts"):
        _ = rule.nodes


@pytest.mark.parametrize(
    ("model", "bounds", "psd"),
    [
        (rb.sine_gaussian_q, BOUNDS, PSD),
        (rb.sine_gaussian_q, {"f0": (150, 300), "q": (8, 25)}, 1.0),  # The closed norm, with carriers.
        (rb.sine_gaussian_q, {"f0": (40, 200), "q": (2, 4)}, PSD),  # No carriers, so real arithmetic.
        (rb.sine_gaussian_q, {"f0": (80, 300), "q": (2, 15), "phase": (0, 7)}, PSD),
        (plain, {"f0": (80, 130), "q": (2, 8), "phase": (0, 7)}, PSD),
        (compiled, {"f0": (80, 200), "q": (2, 15)}, PSD),
    ],
)
def test_log_l_is_accurate_everywhere_and_on_the_seams(model, bounds, psd):
    rule = rb.build_rule(model, F, bounds, local_nodes=20, **QUICK)
    assert len(rule.parts) > 1
    points = points_and_seams(rule, 300)
    data = loud(points[0], 0.5, psd=psd)[1] + noise(psd)
    like = rb.ROQLikelihood(rule, data, psd, (0.4, 0.6))
    thetas, expected = [], []
    for point, tc in zip(points, np.resize([0.5, 0.4, 0.6, 0.5013, 0.4567], len(points)), strict=True):
        amplitude, h = loud(point, tc, psd=psd)
        thetas.append([*point, tc, amplitude])
        expected.append(inner(data - h / 2, h, psd).real)
    assert abs(like(thetas) - expected).max() <= like.error <= 1.1e-2
    assert pickle.loads(pickle.dumps(like))(thetas[5]) == like(thetas[5]) == like(thetas)[5]


def test_a_narrow_band_gets_a_coarse_table():
    bounds = {"f0": (800, 900), "q": (150, 200)}
    whole, local = (
        rb.ROQLikelihood(rb.build_rule(rb.sine_gaussian_q, F, bounds, **QUICK, **split), noise(), PSD, (0, 1))
        for split in ({}, {"local_nodes": 24})
    )
    assert len(pickle.dumps(local)) < len(pickle.dumps(whole)) / 5


def test_pieces_for_a_likelihood_of_ones_own(rule):
    like = rb.ROQLikelihood(rule, noise(), PSD, (0.4, 0.6))
    for point in points_and_seams(rule, 10)[::20]:
        part = rb.find_part(like.tables, point)
        h = rb.sine_gaussian_q(rb.part_nodes(like.tables, part), *point)
        amplitude, whole = loud(point, 0.43, snr=1)
        expected = inner(noise(), whole)
        assert amplitude * rb.part_overlap(like.tables, part, 0.43, h) == pytest.approx(expected, abs=1e-4)
        assert amplitude * rb.part_overlap(like.tables, part, 0.43, h.imag) == pytest.approx(expected / 1j, abs=1e-4)
        assert amplitude**2 * rb.part_norm(like.tables, part, h) == pytest.approx(1, abs=1e-5)
    assert np.isnan(rb.part_overlap(like.tables, part, 0.9, h))
    assert rb.find_part(like.tables, np.array([30.0, 5.0])) == -1
    with pytest.raises(ValueError, match="no such part"):
        rb.part_nodes(like.tables, -1)


def test_the_chain_is_that_of_the_full_likelihood(rule):
    amplitude, h = loud((141.0, 7.0), 0.5, 15)
    prior = {**BOUNDS, "tc": (0.45, 0.55), "amplitude": (amplitude / 3, amplitude * 3)}
    likes = (
        rb.ROQLikelihood(rule, h + noise(), PSD, prior["tc"]),
        rb.FullLikelihood(rb.sine_gaussian_q, F, h + noise(), PSD),
    )
    local, full = (rb.metropolis(like, prior, 20_000, 1) for like in likes)
    assert np.all(abs(local.samples.mean(axis=0) - full.samples.mean(axis=0)) < 0.1 * full.samples.std(axis=0))
    assert abs(likes[0].compare(local)).max() < 1e-3


def test_start_up_covers_only_what_the_prior_reaches(rule):
    part = rule.parts[3]
    whole = rb.ROQLikelihood(rule, noise(), PSD, (0, 1))
    narrow = rb.ROQLikelihood(rule, noise(), PSD, (0, 1), bounds={**part.bounds, "tc": (0, 1)})
    assert len(pickle.dumps(narrow)) < len(pickle.dumps(whole)) / 5
    low, high = np.array(list(part.bounds.values())).T
    for corner in (low, high):
        assert narrow([*corner, 0.3, 50]) == pytest.approx(whole([*corner, 0.3, 50]), abs=1e-3)
    assert narrow([*(high + 1e-6), 0.3, 50]) == -np.inf
    with pytest.raises(ValueError, match="wider than the likelihood's range"):
        rb.metropolis(narrow, {**BOUNDS, "tc": 0.5, "amplitude": 1}, 10)
    with pytest.raises(ValueError, match=r"f0 holds only over \(40, 500\)"):
        rb.ROQLikelihood(rule, noise(), bounds={"f0": (30, 50)})


def test_a_psd_that_spoils_some_parts_leaves_the_rest_usable(rule):
    psd = np.where(F < 70, np.inf, PSD)
    with pytest.warns(rb.RuleWarning, match=r"of \d+ parts are refused.*f0 40 to"):
        like = rb.ROQLikelihood(rule, noise(psd), psd, (0, 1))
    assert like.refused and max(bounds["f0"][1] for bounds in like.refused) < 100
    for theta in ([41, 24, 0.5, 1], [[200, 5, 0.5, 1], [41, 24, 0.5, 1]]):
        with pytest.raises(ValueError, match=r"f0=41.* lies in the part f0 40 to .*refused"):
            like(theta)
    prior = {**BOUNDS, "tc": (0, 1), "amplitude": (1, 100)}
    with pytest.raises(ValueError, match="the prior reaches the part f0 40 to"):
        rb.metropolis(like, prior, 10)
    assert abs(like.compare(rb.metropolis(like, prior | {"f0": (100, 500)}, 1000, 1, burn=500))).max() < 1e-3
    with pytest.raises(ValueError, match="could be off by|drops every bin"):  # noqa: RUF043
        rb.ROQLikelihood(rule, noise(psd), psd, bounds=like.refused[0])


def same(a, b):
    return [(p.bounds, p.all_nodes.tolist()) for p in a.parts] == [(p.bounds, p.all_nodes.tolist()) for p in b.parts]


def test_a_pool_changes_nothing(rule):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert same(rb.build_rule(rb.sine_gaussian_q, F, BOUNDS, pool=pool, local_nodes=24, **QUICK), rule)


def test_a_stopped_build_resumes_unless_the_model_has_changed(tmp_path):
    calls, width, seen = [0], [1.0], []

    def model(f, f0):
        calls[0] += 1
        return np.exp(-0.5 * ((f - f0) / (8 * width[0])) ** 2)

    def build(**options):
        calls[0] = 0
        return rb.build_rule(model, F, {"f0": (100, 900)}, local_nodes=20, **QUICK, **options), calls[0]

    def stop_near_the_end(done, total):
        if done > 0.8 * len(fresh.parts):
            raise KeyboardInterrupt

    fresh, all_calls = build(progress=lambda *counts: seen.append(counts))
    assert seen[-1] == (len(fresh.parts),) * 2
    assert seen[0][0] == 0 and 0.5 < seen[0][1] / len(fresh.parts) < 2
    with pytest.raises(KeyboardInterrupt):
        build(checkpoint=tmp_path, progress=stop_near_the_end)
    max(tmp_path.iterdir()).write_bytes(b"PK damaged")
    resumed, few_calls = build(checkpoint=tmp_path)
    assert same(resumed, fresh) and few_calls < all_calls / 3
    width[0] = 0.9
    assert same(build(checkpoint=tmp_path)[0], build()[0])


@pytest.mark.slow
def test_a_checkpoint_is_not_reused_where_the_model_was_mended(tmp_path):
    echo = [0.0]

    def model(f, f0, width):
        in_corner = 120 < f0 < 123 and 5 < width < 6
        return np.exp(-0.5 * ((f - f0) / width) ** 2) + echo[0] * in_corner * np.exp(-0.5 * ((f - 240) / 5) ** 2)

    options = {"bounds": {"f0": (80, 200), "width": (4, 10)}, "local_nodes": 32, "checkpoint": tmp_path}
    rb.build_rule(model, F[:300], **options)
    echo[0] = 0.5
    data = model(F[:300], 121, 5.5)
    like = rb.ROQLikelihood(rb.build_rule(model, F[:300], **options), data)
    assert like([121, 5.5, 0, 1]) == pytest.approx(2 * data @ data, abs=1e-3)
    with pytest.raises(ValueError, match="fixed seed"):
        rb.build_rule(model, F[:300], seed=None, **options)


def test_a_prior_may_end_on_the_face_of_a_refused_part(rule):
    with pytest.warns(rb.RuleWarning, match="refused"):
        like = rb.ROQLikelihood(rule, noise(), np.where(F > 300, np.inf, PSD), bounds={"q": 20, "tc": (0.1, 0.2)})
    edge = min(box["f0"][0] for box in like.refused)
    assert abs(like.compare([edge, 20, 0.15, 1.0])) < 1e-3


def test_a_cut_off_that_moves_little_is_split():
    rule = rb.build_rule(lambda f, a: np.where(f < a, f ** (-7 / 6), 0), F, {"a": (100, 140)}, local_nodes=24, **QUICK)
    assert 1 < len(rule.parts) < 5


def test_a_long_build_says_how_it_goes(monkeypatch, capsys):
    monkeypatch.setattr(rb._Progress, "INTERVAL", 0.001)
    rb.build_rule(rb.sine_gaussian_q, F, {"f0": (100, 300), "q": 9}, local_nodes=20, **QUICK)
    assert re.search(r"^build_rule, after \d+ s: \d+% done$", capsys.readouterr().err, re.MULTILINE)
    rb.build_rule(rb.sine_gaussian_q, F, {"f0": (100, 300), "q": 9}, **QUICK)
    assert "waveforms to go" in capsys.readouterr().err


def test_it_is_stored_and_a_changed_model_is_refused(tmp_path):
    rule = rb.build_rule(plain, F, {"f0": (80, 300), "q": (5, 9)}, local_nodes=20, **QUICK)
    rule.save(tmp_path / "rule.npz")
    loaded = rb.load_rule(tmp_path / "rule.npz", plain)
    assert same(loaded, rule) and (loaded.error, loaded.bounds) == (rule.error, rule.bounds)
    values = [rb.ROQLikelihood(each, noise(), PSD)([99, 6, 0, 100]) for each in (rule, loaded)]
    assert values[0] == values[1]
    with pytest.raises(ValueError, match="model has changed"):
        rb.load_rule(tmp_path / "rule.npz", lambda f, f0, q: plain(f, f0, q) * np.where(abs(f - 250) < 2, 0.99, 1))


def test_a_rare_feature_outside_the_first_band_is_found():
    def model(f, f0):
        return np.exp(-0.5 * ((f - f0) / 8) ** 2) + (abs(f0 - 203) < 0.5) * np.exp(-0.5 * ((f - 900) / 8) ** 2)

    rule = rb.build_rule(model, F, {"f0": (100, 300)}, local_nodes=24)
    assert abs(rb.ROQLikelihood(rule, noise(), PSD).compare([203, 0, 1])) < 1e-3


@pytest.mark.parametrize("line", [0.0, 0.3])
@pytest.mark.slow
def test_a_long_band_trains_on_few_bins_unless_a_feature_lies_between_them(line):
    f = np.arange(1.0, 10_001.0)
    unseen = f[np.setdiff1d(np.arange(9000, 9020), rb._sparse_bins(f.size, rb._LONG_BAND // 8))[0]]
    sizes = []

    def model(f, a):
        sizes.append(f.size)
        return np.exp(-a * f / 3000) + line * np.sin(9 * a) * (f == unseen)

    rule = rb.build_rule(model, f, {"a": (1, 2)}, local_nodes=20, training=2000, validation=200)
    assert (sizes.count(f.size) < 1000) == (line == 0)
    data = model(f, 1.37)
    assert rb.ROQLikelihood(rule, data, 30.0)([1.37, 0, 1]) == pytest.approx(2 * data @ data / 30, abs=1e-4)


def test_a_range_that_needs_no_split_is_one_whole_rule():
    rule = rb.build_rule(rb.sine_gaussian_q, F, {"f0": (100, 110), "q": (5, 6)}, local_nodes=32, **QUICK)
    assert len(rule.parts) == 1 and rule.linear.matrix.shape == (rule.nodes.size, F.size)
    assert rb.ROQLikelihood(rule, noise()).weights_at(0.0).size == rule.nodes.size


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (lambda f, a: np.where(f < a, f ** (-7 / 6), 0), {}, r"does not help.*cut-off.* from (19|20)\d"),
        (lambda f, a: np.cos(1e5 * a * f), {}, "helps too little"),
        (lambda f, a: plain(f, a, 20), {"max_parts": 3}, "more than 3"),
        (lambda f, a: plain(f, a, 20), {"basis": np.eye(F.size)[:3]}, "not both"),
    ],
)
def test_a_split_that_does_not_help_stops_with_the_reason(model, options, message):
    with pytest.raises(ValueError, match=message):
        rb.build_rule(model, F, {"a": (200, 800)}, local_nodes=16, **options)
