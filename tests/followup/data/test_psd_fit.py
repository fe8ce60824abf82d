"""A PSD that is fitted to the analysed segment, against the curve that made the noise and against GWTC-1's."""

import numpy as np
import pytest
from followup_cases import GPS, OPTIONS, SIGNAL
from scipy import stats

from roq_followup import InputError, Strain, follow_up
from roq_followup.data.conditioning import condition
from roq_followup.data.layout import Layout
from roq_followup.data.simulation import design_psd
from roq_followup.data.strain import open_strain
from roq_followup.models.binary import injection
from roq_followup.models.sine_gaussian.injection import simulate

LAYOUT = Layout(4, 20.0, 1024.0)
F = LAYOUT.frequencies


def fitted(binary=None, seed=0, line=0.0, gps=GPS):
    (source,) = injection.simulate(["H1"], GPS, binary, seed, before=4, after=4)
    source.samples[:] += line * np.sin(2 * np.pi * 60.1 * np.arange(source.samples.size) / source.rate)
    return condition(source, gps, LAYOUT, fits_psd=True)


def test_the_curve_is_the_noises_and_a_line_is_kept():
    ratio = fitted(line=1e-22).psd / design_psd("H1", F)
    is_line = abs(F - 60.1) < 0.3
    assert ratio[is_line].min() > 100
    assert np.median(abs(np.log(ratio))) < 0.06 and np.mean(1 / ratio[abs(F - 60) > 2]) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("chirp_mass", [10, 25, 60])
def test_a_signal_of_snr_50_loses_under_2_percent(chirp_mass):
    noise = fitted()
    binary = injection.EXAMPLE | {"chirp_mass": chirp_mass}
    h = fitted(binary).data - noise.data
    binary["luminosity_distance"] *= np.sqrt(noise.inner(h, h)) / 50
    loud = fitted(binary)
    h = loud.data - noise.data
    assert np.sqrt(loud.inner(h, h)) == pytest.approx(50, rel=0.02)


def test_a_segment_that_is_moved_into_the_strain_keeps_its_time_zero():
    late = injection.EXAMPLE | {"time_offset": 2.3}
    moved = fitted(late, gps=GPS + 2.3).data - fitted(gps=GPS + 2.3).data
    centred = fitted(injection.EXAMPLE | {"time_offset": 0.0}).data - fitted().data
    assert np.linalg.norm((moved - centred)[F > 40]) < 0.01 * np.linalg.norm(centred[F > 40])


def test_gw150914s_are_gwtc_1s_and_whiten_the_data(shared_data):
    published = np.loadtxt(shared_data / "psd" / "GWTC1_GW150914_PSDs.dat")
    sources = open_strain(sorted((shared_data / "strain" / "GW150914").iterdir()))
    for source, column in zip(sources, published.T[1:], strict=True):
        segment = condition(source, 1126259462.42, LAYOUT, fits_psd=True)
        assert np.median(abs(segment.psd / np.interp(F, published[:, 0], column) - 1)) < 0.15
        times, white = segment.whiten(segment.data)
        beside_the_signal = white.real[(abs(times) < 1) & (abs(times + 0.05) > 0.15)][::2]
        assert stats.kstest(beside_the_signal, "norm").pvalue > 0.01


def four_seconds(first=-2.3):
    cut = slice(round((24 + first) * 4096), round((28 + first) * 4096))
    sources = simulate(["H1", "L1"], GPS, SIGNAL, seed=0, duration=48)
    return {s.detector: Strain(s.samples[cut], s.start + cut.start / s.rate, s.rate) for s in sources}


def test_four_seconds_of_strain_are_enough(cache, finished):
    from followup_cases import result_in

    result = follow_up(four_seconds(), GPS, **OPTIONS, fit_psd=True, cache=cache)
    assert (result.verdict, result.warnings) == ("coherent", [])
    assert result.network_snr == pytest.approx(result_in(finished)["network_snr"], rel=0.05)


@pytest.mark.parametrize(
    ("first", "options", "message"),
    [(-3, {}, "reaches outside the strain.*1.5 s on each side"), (-2, {"psd": "curve.txt"}, "drop one of them")],
)
def test_what_cannot_be_fitted_is_refused_with_the_cure(first, options, message):
    with pytest.raises(InputError, match=message):
        follow_up(four_seconds(first), GPS, fit_psd=True, **options)
