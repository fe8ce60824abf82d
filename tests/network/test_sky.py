"""roq_network.py against LAL."""

import shutil
import subprocess
import sys

import lal
import numpy as np
import pytest

import roq_network as rn
from roq_network.kernels.geometry import antenna_patterns, delay
from roq_network.sky import from_equatorial, sites, to_equatorial

GPS = 1400000000.3
EARLY = ["A1", "B1", "C1", "N1", "O1", "T1", "V0", "X1"]  # LAL's bars and prototypes.


@pytest.mark.parametrize("detector", sorted(set(lal.cached_detector_by_prefix) - {"U1", *EARLY}))
def test_patterns_and_delays_are_lals(detector):
    site, when = lal.cached_detector_by_prefix[detector], lal.LIGOTimeGPS(GPS)
    (tensor,), (position,) = sites([detector])
    for ra, dec, psi in np.random.default_rng(0).uniform([0, -1.57, 0], [2 * np.pi, 1.57, np.pi], (20, 3)):
        direction = tuple(from_equatorial(ra, dec, GPS))
        theirs = lal.ComputeDetAMResponse(site.response, ra, dec, psi, lal.GreenwichMeanSiderealTime(when))
        ours = complex(*antenna_patterns(tensor, direction)) * np.exp(-2j * psi)
        assert ours == pytest.approx(complex(*theirs), abs=1e-7)
        assert delay(position, direction) == pytest.approx(lal.TimeDelayFromEarthCenter(site.location, ra, dec, when))


def test_sky_coordinates_convert_both_ways():
    ra, dec, offset = np.random.default_rng(0).uniform([0, -1.5, -1], [2 * np.pi, 1.5, 1], (100, 3)).T
    direction = from_equatorial(ra, dec, GPS, offset)
    np.testing.assert_allclose(to_equatorial(direction, GPS, offset), [ra, dec], atol=1e-9)


@pytest.mark.parametrize("name", ["X9", "U1"])  # LAL puts U1 at the Earth's centre.
def test_an_unknown_detector_is_refused(name):
    with pytest.raises(ValueError, match=f"'{name}' is not known"):
        sites(["H1", name])


@pytest.mark.parametrize("name", EARLY)
def test_a_bar_or_a_prototype_is_refused_and_ligo_india_is_named(name):
    is_bar = np.trace(lal.cached_detector_by_prefix[name].response) > 0.5  # An interferometer's tensor has none.
    with pytest.raises(ValueError, match=f"{name} is .*{'bar' if is_bar else 'prototype'}.* in LAL.*LIGO-India is I1"):
        sites(["H1", name])


def test_it_works_pasted_into_a_folder(tmp_path):
    shutil.copytree(rn.__path__[0], tmp_path / "roq_network", ignore=shutil.ignore_patterns("__pycache__"))
    code = "import sys, roq_network as net; net.sky.sites(['H1']); print(net.__file__, 'roq_followup' in sys.modules)"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed.strip() == f"{tmp_path / 'roq_network' / '__init__.py'} False"
