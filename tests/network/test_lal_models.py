"""LAL's binaries with precession and tides, against bilby's sources, and on input that LAL alone does not survive."""

import inspect
import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import roq_network as rn

ROOT = Path(__file__).resolve().parents[2]
F = np.arange(20.0, 1000.0, 0.5)
VIEW = {"theta_jn": 1.0, "phase": 1.3}
HOLES = {"chirp_mass": 25.0, "mass_ratio": 0.4}
STARS = {"chirp_mass": 1.2, "mass_ratio": 0.8}
TIDES = {"lambda_1": 300.0, "lambda_2": 1100.0}
ALIGNED = {"chi_1": 0.04, "chi_2": -0.02}
TILTED = {"a_1": 0.6, "a_2": 0.3, "tilt_1": 1.1, "tilt_2": 2.2, "phi_12": 0.5, "phi_jl": 4.0}


def bilbys(approximant, point, reference_frequency):
    """On an even grid up to 4,096 Hz, which is another of LAL's routines than ours."""
    from bilby.gw import conversion, source

    grid = np.arange(0, 4096.5, 0.5)
    full, _ = conversion.convert_to_lal_binary_neutron_star_parameters(point | {"luminosity_distance": 1.0})
    function = source.lal_binary_neutron_star if "lambda_1" in point else source.lal_binary_black_hole
    arguments = {name: full[name] for name in list(inspect.signature(function).parameters)[1:-1]}
    arguments |= {"waveform_approximant": approximant, "reference_frequency": reference_frequency}
    if "HM" in approximant:  # LAL would interpolate the higher modes and the angles.
        arguments |= {"PhenomXHMThresholdMband": 0, "PhenomXPHMThresholdMband": 0}
    found = function(grid, minimum_frequency=F[0], **arguments)
    return np.array([found["plus"], found["cross"]])[:, np.isin(grid, F)]


def distance(ours, theirs):
    return np.linalg.norm(np.subtract(ours, theirs)) / np.linalg.norm(theirs)


@pytest.mark.parametrize(
    ("approximant", "point", "reference_frequency"),
    [
        ("IMRPhenomXPHM", HOLES | TILTED, 20.0),
        ("IMRPhenomXPHM", HOLES | TILTED, 50.0),
        ("IMRPhenomPv2", HOLES | TILTED, 20.0),
        ("IMRPhenomXAS_NRTidalv2", STARS | ALIGNED | TIDES, 20.0),
        ("IMRPhenomXAS_NRTidalv3", STARS | ALIGNED | TIDES, 20.0),
        ("IMRPhenomXP_NRTidalv2", STARS | TILTED | TIDES, 20.0),
        ("IMRPhenomPv2_NRTidalv2", STARS | TILTED | TIDES, 20.0),
    ],
)
def test_precession_and_tides_are_bilbys(approximant, point, reference_frequency):
    model = rn.lal_waveform(approximant, reference_frequency, precessing="a_1" in point, tides="lambda_1" in point)
    assert distance(model(F, **point, **VIEW), bilbys(approximant, point | VIEW, reference_frequency)) < 1e-5


def test_the_tidal_phase_is_the_leading_post_newtonian_term_at_low_frequency():
    """For equal stars it is -(3 / 128 η) (39 / 2) Λ v⁵, with v³ = π M f. A time and a phase are left free."""
    model = rn.lal_waveform("IMRPhenomXAS_NRTidalv2", dominant_mode=True, tides=True)
    f = np.linspace(20.0, 100.0, 200)
    total_mass = 1.2 * 2**1.2 * 4.925491e-6
    leading = 3 / 32 * 39 / 2 * 500 * (np.pi * total_mass * f) ** (5 / 3)
    phase = np.unwrap(np.angle(model(f, 1.2, 1.0, lambda_1=500, lambda_2=500) / model(f, 1.2, 1.0)))
    assert np.linalg.lstsq(np.column_stack([leading, f, f**0]), phase)[0][0] == pytest.approx(1, abs=0.15)


def test_the_parameters_come_in_the_documented_order_and_the_model_pickles():
    model = rn.lal_waveform("IMRPhenomXP_NRTidalv2", precessing=True, tides=True)
    point = STARS | TILTED | TIDES | VIEW
    assert list(inspect.signature(model).parameters) == ["f", *point]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model))(F, *point.values()), model(F, **point))


@pytest.mark.parametrize("approximant", ["IMRPhenomXAS_NRTidalv2", "IMRPhenomXAS_NRTidalv3", "IMRPhenomD_NRTidalv2"])
def test_a_tidal_waveform_at_a_frequency_does_not_depend_on_the_others(approximant):
    """A quadrature asks for its nodes alone, in any order."""
    model = rn.lal_waveform(approximant, dominant_mode=True, tides=True)
    whole = model(F, **STARS, **TIDES)
    for places in ([300], [700, 3, 700, 41], slice(0, 100), slice(1500, None)):
        np.testing.assert_allclose(model(F[places], **STARS, **TIDES), whole[places], rtol=1e-7)
    assert model(np.array([0.0, 30.0, 1e6]), **STARS, **TIDES)[[0, 2]].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("approximant", "options", "has"),
    [
        ("IMRPhenomXAS", {}, {"chi_1"}),
        ("IMRPhenomXPHM", {}, {"tilt_1"}),
        ("IMRPhenomXPHM", {"precessing": False}, {"chi_1"}),
        ("IMRPhenomXAS_NRTidalv2", {"dominant_mode": True}, {"chi_1", "lambda_1"}),
        ("IMRPhenomXAS_NRTidalv2", {"tides": False}, {"chi_1"}),
        ("IMRPhenomPv2_NRTidalv2", {}, {"tilt_1", "lambda_1"}),
    ],
)
def test_an_approximant_brings_all_its_physics_unless_told_not_to(approximant, options, has):
    names = inspect.signature(rn.lal_waveform(approximant, **options)).parameters
    assert {"chi_1", "tilt_1", "lambda_1"} & set(names) == has


@pytest.mark.parametrize(
    ("approximant", "options", "message"),
    [
        ("IMRPhenomXAS", {"precessing": True}, "has no precession"),
        ("IMRPhenomXPHM", {"precessing": True, "tides": True}, "has no tides"),
        ("IMRPhenomXP", {"precessing": True, "dominant_mode": True}, "no dominant mode"),
        ("IMRPhenomXHM", {"dominant_mode": True}, "has higher modes"),
        ("IMRPhenomXAS", {"reference_frequency": 0}, "reference_frequency"),
        ("SEOBNRv4", {}, "only on an even grid"),
        ("imrphenomxas", {}, "not one of LAL"),
    ],
)
def test_physics_that_an_approximant_lacks_is_refused(approximant, options, message):
    with pytest.raises(ValueError, match=message):
        rn.lal_waveform(approximant, **options)


@pytest.mark.parametrize(
    "wrong", [{"chirp_mass": 0}, {"mass_ratio": 1.2}, {"a_1": 1.1}, {"lambda_2": -1}, {"tilt_1": np.nan}]
)
def test_an_impossible_binary_is_refused(wrong):
    model = rn.lal_waveform("IMRPhenomXP_NRTidalv2", precessing=True, tides=True)
    with pytest.raises(ValueError, match="no binary has"):
        model(F, **STARS | TILTED | TIDES | wrong)


ABOUT_THE_CUT_OFF = """
import itertools
import numpy as np
import roq_network as rn

grids = [np.arange(20.0, 6000.0, 8), np.array([25.0]), np.array([3000.0, 9000.0]), np.array([0.0, 1e-3, 1e7])]
for name in ("IMRPhenomPv2_NRTidal", "IMRPhenomPv2_NRTidalv2", "IMRPhenomXAS_NRTidalv2", "IMRPhenomXAS_NRTidalv3"):
    model = rn.lal_waveform(name, precessing=False, tides=True)
    for f, mass, ratio, tide in itertools.product(grids, (1.1, 7.0, 60.0), (0.02, 0.2, 1.0), (0.0, 5000.0)):
        print(name, f[-1], mass, ratio, tide, flush=True)
        try:
            pair = np.array(model(f, mass, ratio, 0.03, -0.01, tide, tide, 0.9, 0.2))
        except ValueError:
            assert ratio < 0.1
            continue
        total_mass = mass * (1 + ratio) ** 1.2 / ratio**0.6 * 4.925491e-6
        assert np.isfinite(pair).all() and not pair[:, f * total_mass > 0.35].any()
        assert ratio < 0.1 or pair[:, (f > 0) & (f * total_mass < 0.005)].all()
"""


def test_no_frequency_beyond_a_tidal_models_cut_off_ends_the_interpreter():
    done = subprocess.run([sys.executable, "-c", ABOUT_THE_CUT_OFF], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, f"{done.stdout.splitlines()[-1:]}\n{done.stderr[-1000:]}"
    assert len(done.stdout.splitlines()) == 4 * 4 * 3 * 3 * 2


@pytest.mark.parametrize("approximant", ["IMRPhenomXO4a", "IMRPhenomXPNR"])
def test_a_model_that_tabulates_its_angles_gets_only_the_frequencies_asked_for(approximant, monkeypatch):
    """Up to 2²⁰ Hz, its table would take gigabytes. The reference is LAL's own call, with bilby's spins."""
    import lal
    import lalsimulation
    from bilby.gw import conversion

    evaluate = lalsimulation.SimInspiralChooseFDWaveformSequence

    def within_the_band(*arguments):
        assert arguments[-1].data.max() <= F[-1]
        return evaluate(*arguments)

    monkeypatch.setattr(lalsimulation, "SimInspiralChooseFDWaveformSequence", within_the_band)
    ours = rn.lal_waveform(approximant, precessing=True)(F, **HOLES, **TILTED, **VIEW)

    masses = np.multiply(conversion.chirp_mass_and_mass_ratio_to_component_masses(**HOLES), lal.MSUN_SI)
    inclination, *spins = conversion.bilby_to_lalsimulation_spins(
        **TILTED, **VIEW, mass_1=masses[0], mass_2=masses[1], reference_frequency=20.0
    )
    sequence = lal.CreateREAL8Sequence(F.size)
    sequence.data = F
    number = lalsimulation.GetApproximantFromString(approximant)
    pair = evaluate(VIEW["phase"], *masses, *spins, 20.0, 1e6 * lal.PC_SI, inclination, None, number, sequence)
    assert distance(ours, [each.data.data for each in pair]) < 2e-4  # LAL's table moves with the lowest frequency.


def test_an_approximant_that_would_crash_lal_is_refused():
    with pytest.raises(ValueError, match="SpinTaylorT4Fourier crashes"):
        rn.lal_waveform("SpinTaylorT4Fourier")


def test_missing_data_files_are_named_as_the_cause(tmp_path):
    code = "import roq_network as rn; rn.lal_waveform('SEOBNRv4_ROM')"
    environment = os.environ | {"LAL_DATA_PATH": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT, env=environment)
    if done.returncode == 0:
        pytest.skip("this LAL has its waveform data built in")
    assert re.search("cannot find the data files of SEOBNRv4_ROM.*LAL_DATA_PATH", done.stderr)
