"""Sites from bilby's files, against what bilby makes of them."""

from importlib.resources import files

import bilby
import lal
import numpy as np
import pytest

import roq_network as rn
from roq_network.detectors import all_arms, all_sites

FOLDER = files("bilby") / "gw" / "detector" / "detectors"
COSMIC_EXPLORER = (FOLDER / "CE.interferometer").read_text()


@pytest.mark.parametrize("name", ["CE", "ET", "A1", "K1", "NEMO"])
def test_a_file_gives_bilby_s_detectors(name):
    theirs = bilby.gw.detector.InterferometerList([name])
    sites = rn.read_sites(FOLDER / f"{name}.interferometer")
    assert list(sites) == [each.name for each in theirs]
    for each, tensor, position, arms in zip(
        theirs, *all_sites(list(sites), sites), all_arms(list(sites), sites), strict=True
    ):
        np.testing.assert_allclose(tensor, each.detector_tensor, atol=1e-8)
        np.testing.assert_allclose(position * lal.C_SI, each.vertex, atol=0.01)
        np.testing.assert_allclose(arms * lal.C_SI, 1e3 * each.length * np.array([each.x, each.y]), atol=1e-3)


def test_lal_s_arms_make_its_tensors():
    names = ["H1", "V1", "K1", "E1", "E2", "E3"]
    arms = all_arms(names, {})
    lengths = np.linalg.norm(arms, axis=2)
    np.testing.assert_allclose(lengths[:, 0] * lal.C_SI, [4e3, 3e3, 3e3, 1e4, 1e4, 1e4], rtol=0.01)
    x, y = (arms / lengths[..., None]).swapaxes(0, 1)
    tensors = (x[:, :, None] * x[:, None] - y[:, :, None] * y[:, None]) / 2
    np.testing.assert_allclose(tensors, all_sites(names, {}).tensors, atol=1e-4)


def test_cosmic_explorer_needs_no_file():
    by_name, by_entry = all_sites(["CE40", "CE20"], {}), all_sites(["C1", "C2"], {"C1": "CE40", "C2": "CE20"})
    np.testing.assert_array_equal(by_name.tensors, by_entry.tensors)
    for position, (latitude, longitude) in zip(by_name.positions, [(46, -125), (29, -94)], strict=True):
        expected = bilby.gw.utils.get_vertex_position_geocentric(*np.radians([latitude, longitude]), 0)
        np.testing.assert_allclose(position * lal.C_SI, expected, atol=0.01)


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: b"\xef\xbb\xbf" + text.replace("\n", "\r\n").encode(),
        lambda text: ("# 46° north\n" + text).encode("latin-1"),
        lambda text: text.replace("\n", "  # remark\n  ").encode(),
    ],
)
def test_a_file_reads_alike_however_it_is_saved(tmp_path, saved):
    (tmp_path / "site").write_bytes(saved(COSMIC_EXPLORER))
    assert rn.read_sites(tmp_path / "site") == rn.read_sites(FOLDER / "CE.interferometer")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("length = 40", "length = open('ran', 'w').write('x')", "length must be made of numbers"),
        ("length = 40", "length = 9 ** 9 ** 9", "length must be made of numbers"),
        ("length = 40", "length = 40,5", "decimal points"),
        ("length = 40", "length = 40000", "give it in km"),
        ("length = 40", "length = 1 / 0", "divides by zero"),
        ("length = 40", "", "lacks length"),
        ("length = 40", "length = 40\nlength = 20", "line 9: length is given twice"),
        ("length = 40", "import os", "line 8"),
        ("xarm_tilt", "xarm_tlit", "xarm_tlit is unknown"),
        ("yarm_azimuth = 215.994", "yarm_azimuth = 127.57", "in degrees"),
        ("name = 'CE'", "shape = 'Square'", "'L' or 'Triangle'"),
        ("name = 'CE'", "shape = 'Triangle'", "60°"),
    ],
)
def test_a_bad_file_is_refused_and_never_run(tmp_path, monkeypatch, old, new, message):
    monkeypatch.chdir(tmp_path)
    path = tmp_path / "site"
    path.write_text(COSMIC_EXPLORER.replace(old, new).replace("PowerSpectralDensity(", "open('ran', 'w', "))
    with pytest.raises(ValueError, match=message):
        rn.read_sites(path)
    assert list(tmp_path.iterdir()) == [path]
