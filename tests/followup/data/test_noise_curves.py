"""Noise curves in every form, and each refusal."""

import gzip
import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from test_strain import in_scratch_folder, write  # noqa: F401 (the fixture applies by itself)

from roq_followup import cli
from roq_followup.data import noise_curves
from roq_followup.data.files import PerDetector
from roq_followup.errors import InputError, spelled

# 1e-42 / f² for H1, and four times that for L1.
ONE = "10.0,1.0e-44\n100.0,1.0e-46\n1000.0,1.0e-48\n"
TWO = "f,H1,L1\n10.0,1.0e-44,4.0e-44\n100.0,1.0e-46,4.0e-46\n1000.0,1.0e-48,4.0e-48\n"
F = np.array([10, 31.7, 100, 640, 1000])


def read_noise_curves(psds, asds, detectors):
    """With the values of the command's flags, and its wording."""
    with spelled(cli.as_flag):
        return noise_curves.read_noise_curves(cli.per_detector(psds or ()), cli.per_detector(asds or ()), detectors)


def levels(*arguments, detectors=("H1", "L1")):
    """Each detector's PSD as a multiple of 1e-42 / f²."""
    flags = cli._parser(cli.BURST).parse_args([*arguments, "--out", "unused"])
    curves = read_noise_curves(flags.psds, flags.asds, detectors)
    found = {name: curve.psd(F) * F**2 / 1e-42 for name, curve in pickle.loads(pickle.dumps(curves)).items()}
    for ratio in found.values():
        assert_allclose(ratio, ratio[0], rtol=1e-12)
    return {name: round(ratio[0], 9) for name, ratio in found.items()}


SAME_TEXT = {
    "csv": TWO,
    "decimal commas": TWO.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": TWO.replace(",", "\t").replace(".", ","),
    "units": TWO.replace(",", " ").replace("f H1 L1", "# Freq (Hz) Hanford (1/Hz) Livingston (1/Hz)"),
    "title, BOM, CRLF, empty rows": "\ufeffNoise of L1 H1,,\r\n" + TWO.replace("\n", "\r\n,,\r\n"),
    "remark under the header": TWO.replace("\n", "\nmedian,,\n", 1),
    "gzip": gzip.compress(TWO.encode()),
    "falling and reordered": "L1,H1,frequency\n4e-48,1e-48,1000\n4e-44,1e-44,10\n",
    "row numbers": ",f,H1,L1\n0,10,1e-44,4e-44\n1,1000,1e-48,4e-48\n",
}


@pytest.mark.parametrize("form", SAME_TEXT)
def test_a_curve_reads_the_same_however_it_was_saved(form):
    assert levels("--psd", write("a.txt", SAME_TEXT[form])) == {"H1": 1, "L1": 4}


def test_which_curve_serves_which_detector():
    write("one.txt", ONE), write("two.txt", TWO), write("L1_asd.txt", "10,3e-22\n1000,3e-24\n")
    assert levels() == {}
    assert levels("--psd", "one.txt") == {"H1": 1, "L1": 1}
    assert levels("--psd", "L1:two.txt") == {"L1": 4}
    assert levels("--asd", "L1_asd.txt") == {"L1": 9}
    assert levels("--psd", "one.txt", "--asd", "L1_asd.txt") == {"H1": 1, "L1": 9}
    assert levels("--psd", "two.txt", "--asd", "H1:L1_asd.txt") == {"H1": 9, "L1": 4}
    assert levels("--psd", "two.txt", detectors=["L1", "V1"]) == {"L1": 4}
    with pytest.raises(InputError, match="no strain is from V1"):
        levels("--psd", "V1:one.txt")
    with pytest.raises(InputError, match="has curves for H1, L1 and none for V1"):
        levels("--psd", "V1:two.txt", detectors=["H1", "V1"])
    with pytest.raises(InputError, match="H1 has two noise curves"):
        levels("--psd", "one.txt", "--psd", "one.txt")


def test_bins_outside_the_curve_or_without_an_estimate_are_dropped():
    path = write("a.txt", "0 0\n10 1e-46\n20 1e-46\n30 0\n40 inf\n50 1e-46\n60 1e-46\n")
    psd = read_noise_curves([path], None, ["H1"])["H1"].psd([0, 5, 10, 20, 25, 30, 35, 45, 50, 60, 61])
    assert_allclose(psd / 1e-46, [np.inf, np.inf, 1, 1, np.inf, np.inf, np.inf, np.inf, 1, 1, np.inf])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("10 1e-23\n100 1e-24\n", "that of an ASD; give it with --asd"),
        ("10 1\n100 2\n", "not a noise curve of strain"),
        ("1e-46\n1e-46\n", "not a noise curve"),
        ("0.01 1e-46\n4.0 1e-46\n", "frequencies in Hz"),
        ("10 1e-46\n100 -1e-46\n", "-1e-46 at 100 Hz"),
        ("10 nan\n100 1e-46\n", "nan at 10 Hz"),
        (ONE + ONE, "frequency 10, which is missing, negative or out of order"),
        (ONE[:-2], "truncated"),
        (ONE.replace("e", "D")[:-2], "truncated"),
        (TWO[len("f,H1,L1\n") :], "does not name a different detector for each"),
        ("f\tH1\tL1\n10\t1e-46\t\n100\t1e-46\t\n", "nan at 10 Hz"),
        ("999.5\t1e-46\n1,000\t1e-46\n", "both '.' and ','"),
    ],
)
def test_bad_curves_are_refused(text, message):
    with pytest.raises(InputError, match=message):
        levels("--psd", write("a.txt", text))


def test_public_curves_are_read_as_their_own_kind_and_refused_as_the_other(shared_data):
    paths = [path for path in (shared_data / "psd").iterdir() if path.suffix in (".txt", ".dat")]
    assert paths
    for path in paths:
        table, is_asd = np.loadtxt(path), "asd" in path.name
        given = (None, [str(path)]) if is_asd else ([str(path)], None)
        columns = {"H1": table[:, 1], "L1": table[:, -1]}
        detectors = [name for name in columns if name in path.name] or list(columns)
        curves = read_noise_curves(*given, detectors)
        for name in detectors:
            assert_allclose(curves[name].psd(table[:, 0]), columns[name] ** (1 + is_asd), rtol=1e-12)
        with pytest.raises(InputError, match="give it with --asd" if is_asd else "give it with --psd"):
            read_noise_curves(*given[::-1], detectors[:1])


GRID = np.arange(5, 1025.0)
PSD = 1e-42 / GRID**2


@pytest.mark.parametrize("rows", [[0], [0, 1, 2], [2], [-1], [-5], [1, -3]])
def test_nan_outside_the_band_does_no_harm(rows):
    psd = PSD.copy()
    psd[rows] = np.nan
    np.savetxt("a.txt", np.column_stack([GRID, psd]))
    np.save("a.npy", [GRID, np.sqrt(psd)])
    assert levels("--psd", "H1:a.txt", "--asd", "L1:a.npy") == {"H1": 1, "L1": 1}


def test_nan_within_the_band_is_refused_unless_the_curve_has_yet_to_start():
    np.savetxt("a.txt", np.column_stack([GRID, np.where(GRID == 60, np.nan, PSD)]))
    with pytest.raises(InputError, match="nan at 60 Hz, within the band"):
        levels("--psd", "a.txt")
    np.savetxt("a.txt", np.column_stack([GRID, np.where(GRID < 30, np.nan, PSD)]))
    psd = read_noise_curves(["a.txt"], None, ["H1"])["H1"].psd([20, 29.5, 30, 100])
    assert_allclose(psd, [np.inf, np.inf, 1e-42 / 30**2, 1e-46])


def budget(header):
    """Three curves: once, four times and nine times the usual one."""
    np.savetxt("budget.txt", np.column_stack([GRID, PSD, 4 * PSD, 9 * PSD]), header=header)
    return "budget.txt"


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("frequency(Hz) strain(1/Hz) seismic thermal", {"H1": 1, "L1": 1}),
        ("Freq,Quantum total,Total noise [1/Hz],Seismic strain", {"H1": 4, "L1": 4}),
        ("f shot thermal strain/Hz", {"H1": 9, "L1": 9}),
        ("f L1_seismic L1_total H1_total", {"H1": 9, "L1": 4}),
        ("f H1_strain L1 V1", {"H1": 1, "L1": 4}),
    ],
)
def test_a_noise_budget_gives_its_total(header, expected):
    assert levels("--psd", budget(header)) == expected


@pytest.mark.parametrize("header", ["f shot seismic thermal", "f strain total thermal", "f strain H1 L1"])
def test_a_noise_budget_without_one_clear_total_is_refused(header):
    with pytest.raises(InputError, match="name a noise budget's total 'total'"):
        levels("--psd", budget(header))


def test_numpy_files():
    np.save("rows.npy", [GRID, PSD])
    np.save("L1.npy", np.column_stack([GRID, np.sqrt(4 * PSD)])[::-1])
    assert levels("--psd", "rows.npy", "--asd", "L1.npy") == {"H1": 1, "L1": 4}
    np.savez("both.npz", H1=PSD, L1=4 * PSD, freqs=GRID, run="O3")
    assert levels("--psd", "both.npz") == {"H1": 1, "L1": 4}
    np.save("bare.npy", PSD)
    np.savez("unequal.npz", f=GRID, psd=PSD[1:])
    np.savez("complex.npz", f=GRID, psd=PSD + 0j)
    for name in ("bare.npy", "unequal.npz", "complex.npz"):
        with pytest.raises(InputError, match="not a noise curve"):
            levels("--psd", name)


def test_gwpy_series_in_files_and_in_memory():
    from gwpy.frequencyseries import FrequencySeries
    from gwpy.timeseries import TimeSeries

    even = FrequencySeries(PSD, f0=5, df=1, name="H1:STRAIN")
    even.write("a.hdf5")
    FrequencySeries(4 * PSD, frequencies=GRID, name="L1:STRAIN").write("a.hdf5", append=True)
    assert levels("--psd", "a.hdf5") == {"H1": 1, "L1": 4}

    curves = [noise_curves.read_noise_curves([], [PerDetector(None, x**0.5)], ["H1"])["H1"] for x in (even, 4 * even)]
    assert_allclose(curves[1].psd(F), 4e-42 / F**2)
    assert curves[0].stamp() != curves[1].stamp()

    TimeSeries(np.full(99, 1e-23), sample_rate=4096, name="H1:STRAIN").write("strain.hdf5")
    with pytest.raises(InputError, match="not a noise curve"):
        levels("--asd", "strain.hdf5")


def test_other_hdf5():
    with h5py.File("pycbc.hdf5", "w") as file:
        file["data"] = np.concatenate([np.zeros(5), PSD])
        file["data"].attrs["delta_f"] = 1.0
    with h5py.File("plain.hdf5", "w") as file:
        file.update(L1=4 * PSD, frequencies=GRID)
    assert levels("--psd", "pycbc.hdf5", "--psd", "plain.hdf5") == {"H1": 1, "L1": 4}


def test_ligo_lw_xml():
    import lal
    from igwn_ligolw import utils
    from lalmetaio import series

    psds = {}
    for name, factor in (("H1", 1), ("L1", 4), ("V1", 9)):
        psds[name] = lal.CreateREAL8FrequencySeries("psd", 0, 5, 1, lal.SecondUnit, GRID.size)
        psds[name].data.data = factor * PSD
    utils.write_filename(series.make_psd_xmldoc(psds), "psd.xml")
    assert levels("--psd", "psd.xml") == {"H1": 1, "L1": 4}
    with pytest.raises(InputError, match="give it with --psd"):
        levels("--asd", "psd.xml")
    with pytest.raises(InputError, match="cannot be read as LIGO_LW XML"):
        levels("--psd", write("cut.xml", Path("psd.xml").read_bytes()[:9000]))


def test_a_curve_named_after_a_further_detector_serves_that_one_or_else_all():
    paths = ["--psd", write("ET_E1.txt", ONE)]
    assert levels(*paths) == {"H1": 1, "L1": 1}
    assert levels(*paths, detectors=["E1", "E2"]) == {"E1": 1}


def test_public_xml_and_npy(shared_data):
    curves = read_noise_curves([str(shared_data / "psd" / "psd.xml.gz")], None, ["H1", "L1", "V1"])
    assert curves.keys() == {"H1", "L1", "V1"}
    assert curves["V1"].psd(10) == pytest.approx(1.264127503090039e-42, rel=1e-9, abs=0)
    f, asd = np.load(path := shared_data / "psd" / "asd_H_O3.npy")
    curve = read_noise_curves(None, [str(path)], ["H1"])["H1"]
    assert_allclose(curve.psd(f), asd**2, rtol=1e-9)
    assert curve.pass_band.holds(f).all()
