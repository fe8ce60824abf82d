"""Strain files in every form, and each refusal."""

import gzip
import pickle
import subprocess
import sys
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
from followup_cases import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from roq_followup import Strain, cli
from roq_followup.api import checked_time
from roq_followup.data import strain as reader
from roq_followup.data import tables
from roq_followup.data.files import DETECTORS, PerDetector
from roq_followup.errors import InputError, spelled
from roq_followup.fitting.settings import Settings
from roq_followup.models import BURST

START, RATE, SECONDS = 1126259446, 1024, 4
STRAIN = 1e-21 * np.random.default_rng(0).normal(size=RATE * SECONDS)
TIMES = START + np.arange(STRAIN.size) / RATE
QUALITY = ["DATA", "CBC_CAT1", "CBC_CAT2", "CBC_CAT3", "BURST_CAT1", "BURST_CAT2", "BURST_CAT3"]
INJECTIONS = ["NO_CBC_HW_INJ", "NO_BURST_HW_INJ", "NO_DETCHAR_HW_INJ", "NO_CW_HW_INJ", "NO_STOCH_HW_INJ"]
EARLY = ["A1", "B1", "C1", "N1", "O1", "T1", "V0", "X1"]  # LAL's bars and prototypes.
GWOSC_HEADER = (
    "# Gravitational wave strain for GW150914_V1 for H1 (see http://losc.ligo.org)\n"
    f"# This file has {RATE} samples per second\n# starting GPS {START} duration {SECONDS}\n"
)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, text):
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return name


def rows(*columns, separator=","):
    return "".join(separator.join(map(repr, row)) + "\n" for row in np.column_stack(columns).tolist())


def hdf5(name, attrs=(), **datasets):
    with h5py.File(name, "w") as file:
        file.attrs.update(attrs)
        file.update(datasets)
    return name


def gwosc(name="a.hdf5", strain=STRAIN, detector="H1", quality=(127,) * 4, injections=(31,) * 4):
    with h5py.File(name, "w") as file:
        file["meta/Detector"] = detector
        file["strain/Strain"] = strain
        file["strain/Strain"].attrs.update(Xstart=START, Xspacing=1 / RATE, Npoints=strain.size)
        file["quality/simple/DQmask"] = quality
        file["quality/simple/DQShortnames"] = np.array(QUALITY, "S")
        file["quality/injections/Injmask"] = injections
        file["quality/injections/InjShortnames"] = np.array(INJECTIONS, "S")
    return name


def open_strain(paths, starts=(), rates=(), **flags):
    """With the values of the command's flags, and its wording."""
    with spelled(cli.as_flag):
        return reader.open_strain(paths, starts=cli.per_detector(starts), rates=cli.per_detector(rates), **flags)


def one(path, **flags):
    (source,) = open_strain([path], **flags)
    return source


def whole(source):
    return source.read(source.start, source.start + source.duration)[0]


def assert_is_the_strain(source, detector="H1"):
    source = pickle.loads(pickle.dumps(source))
    assert (source.detector, source.start, source.rate, source.duration) == (detector, START, RATE, SECONDS)
    assert_array_equal(whole(source), STRAIN)


def refused(message, *paths, **flags):
    with pytest.raises(InputError, match=message) as caught:
        for source in open_strain(paths, **flags):
            whole(source)
    assert "\n" not in str(caught.value)


# Text

CSV = "time,strain\n" + rows(TIMES, STRAIN)
COLUMN = GWOSC_HEADER + rows(STRAIN)
SAME_TEXT = {
    "csv": CSV,
    "no header": rows(TIMES, STRAIN),
    "tabs": CSV.replace(",", "\t"),
    "aligned": "% " + CSV.replace(",", "    ").replace("\n", "  \n  "),
    "pipes": CSV.replace(",", "|"),
    "comma and space": CSV.replace(",", ", "),
    "decimal commas and semicolons": CSV.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": CSV.replace(",", " ").replace(".", ","),
    "decimal commas in quotes": '"' + CSV.replace(",", '","').replace(".", ",").replace("\n", '"\n"')[:-1],
    "title": "Strain of 14 September, V1\nLIGO and Virgo,\n\n" + CSV,
    "units row": CSV.replace("\n", "\n[s],[1]\n", 1),
    "BOM": "\ufeff" + rows(TIMES, STRAIN),
    "UTF-16": CSV.encode("utf-16"),
    "UTF-16 without a mark": CSV.encode("utf-16-le"),
    "Latin-1 title": ("Données\n" + CSV).encode("latin-1"),
    "CRLF": CSV.replace("\n", "\r\n"),
    "CR": CSV.replace("\n", "\r"),
    "empty rows": CSV.replace("1\n", "1\n\n").replace("2\n", '2\n,\n \n"",""\n# remark\n'),
    "no last newline": CSV.rstrip(),
    "trailing separator": CSV.replace("\n", ",\n"),
    "typeset minus": CSV.replace("-", "\N{MINUS SIGN}"),
    "swapped": "strain,time\n" + rows(STRAIN, TIMES),
    "row numbers": ",time,strain\n" + rows(np.arange(STRAIN.size), TIMES, STRAIN),
    "column of words": CSV.replace("\n", ",science mode\n"),
    "gzip": gzip.compress(CSV.encode()),
    "GWOSC": COLUMN,
    "GWOSC gzip": gzip.compress(COLUMN.encode()),
    "GWOSC decimal commas": COLUMN.replace(".", ","),
    "GWOSC no-break spaces": COLUMN.replace(" ", "\xa0"),
    "GWOSC empty rows": COLUMN.replace("\n", "\r\n\r\n"),
}


@pytest.mark.parametrize("form", SAME_TEXT)
def test_text_reads_the_same_however_it_was_saved(form, monkeypatch):
    monkeypatch.setattr(tables, "_BLOCK", 20_000)  # so that these short files have several blocks
    assert_is_the_strain(one(write("H1.txt", SAME_TEXT[form])))


@pytest.mark.parametrize("cell", ["nan", '""', "NA", "#N/A", "#DIV/0!", "inf"])
@pytest.mark.parametrize("row", [0, 100])
def test_a_missing_sample_keeps_its_place(cell, row):
    lines = rows(STRAIN).replace(".", ",").splitlines()
    lines[row] = cell
    source = one(write("a.txt", GWOSC_HEADER + "\n".join(lines)))
    assert source.usable(0, np.inf)[-1] == (TIMES[row + 1], START + SECONDS)
    assert_array_equal(source.read(START + 1, START + 2)[0], STRAIN[RATE : 2 * RATE])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("time,strain\n", "no rows of numbers"),
        (b"PK\x03\x04\0\0", "is binary"),
        (rows(TIMES[1:2], STRAIN[1:2]), "only one sample"),
        (rows(TIMES, STRAIN * 1e21), "is not strain"),
        (rows(TIMES * 1000, STRAIN), "is not strain.*seconds"),
        (rows(np.delete(TIMES, 3000), STRAIN[1:]), "uneven sampling.*after sample 3000"),
        (rows(np.insert(TIMES, 9, TIMES[9])[:-1], STRAIN), "uneven sampling.*after sample 10"),
        (rows(TIMES[::-1], STRAIN), "uneven sampling"),
        (rows(TIMES.round(2), STRAIN), "uneven sampling"),
        (rows(TIMES + 0.2 / RATE * np.sin(np.arange(TIMES.size) / 300), STRAIN), "uneven sampling"),
        (CSV.replace(f"{START}.0,", ",", 1), "no time for sample 1"),
        (CSV.replace("\n", "\nabout ", 1), "line 2"),
        (CSV + "total,\n", f"line {STRAIN.size + 2}"),
        (CSV + "1126259450.0", "truncated"),
        (CSV.replace(",", ";").replace(".", ",", 1), "both '.' and ','"),
        (CSV[:-2], "truncated"),
        (CSV[:-9], "truncated"),
        (GWOSC_HEADER + rows(STRAIN[:-1]), "truncated"),
        (gzip.compress(COLUMN.encode())[:-100], "truncated"),
        ("# sample rate: 2048\n" + CSV, "rate is 2048 Hz, but its times give 1024"),
        (f"# GPS start: {START + 1}\n" + CSV, "but its times start at"),
        ("t,a,b\n" + rows(TIMES, STRAIN, STRAIN), "--channel"),
    ],
    ids=lambda value: value if isinstance(value, str) and 0 < len(value) < 50 else "text",
)
def test_bad_text_is_refused(text, message):
    refused(message, write("H1.txt", text))


def test_times_may_be_rounded_and_the_rate_need_not_be_whole():
    times = START + np.arange(STRAIN.size) / 16384
    assert one(write("H1.csv", rows(times.round(5), STRAIN))).rate == 16384
    times = START + np.arange(STRAIN.size) / 1000.5
    assert one(write("H1.csv", rows(times, STRAIN))).rate == pytest.approx(1000.5, rel=1e-7)


def test_a_column_for_each_detector():
    path = write("a.csv", "GPS (s),Livingston,H1 strain\n" + rows(TIMES, 2 * STRAIN, STRAIN))
    livingston, hanford = open_strain([path])
    assert_is_the_strain(hanford)
    assert livingston.detector == "L1"
    assert_array_equal(whole(livingston), 2 * STRAIN)
    assert_is_the_strain(one(path, detectors=["H1"]))
    assert_is_the_strain(one(path, channels=["H1 strain"]))
    refused("--channel h is in none.*Livingston", path, channels=["h"])


def test_long_text_is_parsed_only_where_it_is_needed(monkeypatch):
    monkeypatch.setattr(tables, "_BLOCK", 20_000)
    text = GWOSC_HEADER.replace("duration 4", "duration 12") + rows(STRAIN) * 3
    source = one(write("a.txt", text[:-5] + "junk\n"))
    assert_array_equal(source.read(START + 4, START + 8)[0], STRAIN)
    with pytest.raises(InputError, match=f"line {3 * STRAIN.size + 3}"):
        whole(source)


# HDF5 and frames


@pytest.mark.parametrize(
    "make",
    [
        gwosc,
        lambda: write("a.hdf5.gz", gzip.compress(Path(gwosc()).read_bytes())),
        lambda: hdf5("H1.h5", {"epoch": START, "sample_rate": RATE}, strain=STRAIN),
        lambda: hdf5("H1.h5", strain=STRAIN, time=TIMES, whitened=STRAIN * 1e21),
        lambda: hdf5("a.h5", {"ifo": np.bytes_("H1"), "start_time": START}, h=STRAIN, t=TIMES - START),
        lambda: hdf5("a.h5", **{"H1/data": STRAIN, "H1/dt": 1 / RATE, "gps_start": START}),
        lambda: hdf5(f"H-H1_TEST-{START}-{SECONDS}.h5", strain=STRAIN),
    ],
)
def test_hdf5_layouts(make):
    assert_is_the_strain(one(make()))


def test_bad_hdf5_is_refused():
    facts = {"epoch": START, "fs": RATE}
    refused("truncated", write("H1.h5", Path(gwosc()).read_bytes()[:-100]))
    refused("is not strain", hdf5("H1.h5", facts, template=np.zeros((2, 100))))
    refused("is not strain", hdf5("H1.h5", facts, strain=STRAIN + 0j))
    refused("is not strain", hdf5("H1.h5", facts, strain=STRAIN * 1e21))
    refused("--channel", hdf5("H1.h5", facts, plus=STRAIN, cross=STRAIN))
    refused("uneven sampling", hdf5("H1.h5", strain=STRAIN, time=TIMES.astype(np.float32)))
    refused("is from Z9, whose site is not known", gwosc(detector="Z9"))
    refused("does not exist", "missing.h5")
    refused("not a regular file", ".")


def test_uneven_times_are_found_deep_in_a_file():
    times = START + np.arange(4 * STRAIN.size) / RATE
    times[9000:9010] += 0.3 / RATE
    refused("uneven sampling: sample 9001", hdf5("H1.h5", strain=np.tile(STRAIN, 4), time=times))


def test_a_long_file_is_read_only_where_it_is_needed():
    with h5py.File("H1.h5", "w") as file:
        strain = file.create_dataset("strain", (4096 * 4096,), float, chunks=(4096,), fillvalue=np.nan)
        strain.attrs.update(x0=START, dx=1 / 4096)
        strain[2000 * 4096 : 2001 * 4096] = STRAIN
    tracemalloc.start()
    source = one("H1.h5")
    assert source.usable(START + 1990, START + 2010) == [(START + 2000, START + 2001)]
    assert_array_equal(source.read(START + 2000, START + 2001)[0], STRAIN)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert most < 4096 * 4096 * 8 / 20


@pytest.mark.parametrize("name", ["a.hdf5", "a.gwf", "H1.txt", "H1.csv"])
def test_what_gwpy_writes(name):
    from gwpy.timeseries import TimeSeries

    TimeSeries(STRAIN, t0=START, sample_rate=RATE, name="H1:A-STRAIN", channel="H1:A-STRAIN").write(name)
    assert_is_the_strain(one(name))


def test_gwpy_defaults_are_not_taken_for_facts():
    from gwpy.timeseries import TimeSeries

    TimeSeries(STRAIN, name="H1:A").write("a.hdf5")
    refused("--start", "a.hdf5")
    refused("--rate", "a.hdf5", starts=[str(START)])
    assert_is_the_strain(one("a.hdf5", starts=[str(START)], rates=[str(RATE)]))


def frames(name, seconds, channel="H1:A_STRAIN", quality=(127,) * 4):
    """A file with a frame for each of these seconds."""
    import lal
    import lalframe

    file = lalframe.FrameUFrFileOpen(name, "w")
    for second in seconds:
        epoch, unit = lal.LIGOTimeGPS(START + second), lal.DimensionlessUnit
        frame = lalframe.FrameNew(epoch, 1, "test", 0, second, 0)
        strain = lal.CreateREAL8TimeSeries(channel, epoch, 0, 1 / RATE, unit, RATE)
        strain.data.data = STRAIN[second * RATE : (second + 1) * RATE]
        lalframe.FrameAddREAL8TimeSeriesProcData(frame, strain)
        mask = lal.CreateINT4TimeSeries("H1:A_DQMASK", epoch, 0, 1, unit, 1)
        mask.data.data[0] = quality[second]
        lalframe.FrameAddINT4TimeSeriesProcData(frame, mask)
        lalframe.FrameUFrameHWrite(file, frame)
    return name


def test_frames_with_gaps_masks_and_other_channels():
    assert_is_the_strain(one(frames("a.gwf", range(4))))
    source = one(frames("b.gwf", [0, 2, 3], quality=[127, 127, 127, 0]))
    assert source.usable(0, np.inf) == [(START, START + 1), (START + 2, START + 3)]
    refused("--channel.*H1:OTHER", frames("c.gwf", range(4), channel="H1:OTHER"))
    assert_is_the_strain(one("c.gwf", channels=["H1:OTHER"]))


def test_damaged_frames_are_refused_without_noise(capfd):
    sound = Path(frames("a.gwf", range(4))).read_bytes()
    for broken in (sound[:20], sound[:9000], sound[:-1], sound[:9000] + bytes(50) + sound[9050:]):
        refused("truncated or damaged", write("b.gwf", broken))
    refused("unzip", write("b.gwf.gz", gzip.compress(sound)))
    assert capfd.readouterr().err == ""


def test_other_formats_load_neither_lal_nor_gwpy():
    code = "import sys; from roq_followup.data.strain import *; open_strain(sys.argv[1:]); print(*sys.modules)"
    command = [sys.executable, "-c", code, Path(gwosc()).absolute()]
    loaded = subprocess.check_output(command, cwd=ROOT, text=True).split()
    assert "h5py" in loaded
    assert not {"lal", "gwpy"} & set(loaded)


# Flags and names


@pytest.mark.parametrize(
    ("name", "detector", "rate"),
    [
        (f"H-H1_LOSC_4_V1-{START}-1.txt", "H1", 4096),
        (f"V-V1_GWOSC_4KHZ_R1-{START}-1.txt.gz", "V1", 4096),
        (f"LIGO-Virgo_livingston-{START}-2.dat", "L1", 2048),
        (f"k1_v1_100Hz-{START}-4.txt", "K1", 1024),
    ],
)
def test_facts_from_the_name(name, detector, rate):
    source = one(write(name, rows(STRAIN)))
    assert (source.detector, source.start, source.rate) == (detector, START, rate)
    assert source.describe().startswith(f"{detector}: start GPS {START}, rate {rate} Hz, length ")
    assert "start from the name" in source.describe()


def test_a_name_that_no_longer_fits_is_not_believed():
    path = write(f"H-H1_GWOSC_4KHZ_R1-{START}-1.txt", rows(STRAIN[100:]))
    refused("its name says 1 s", path)
    assert one(path, starts=[f"{START}.5"], rates=["4096"]).start == START + 0.5


def test_each_missing_fact_names_its_flag():
    path, given = write("H1_and_L1.txt", rows(STRAIN)), {}
    for flag, value in (("--detector", "g1"), ("--start", str(START)), ("--rate", str(RATE))):
        refused(flag, path, **given)
        given[flag.lstrip("-") + "s"] = [value]
    assert_is_the_strain(one(path, **given), "G1")


def test_relative_times_need_a_start():
    path = write("H1.csv", rows(TIMES - START - 2, STRAIN))
    refused("--start", path)
    assert_is_the_strain(one(path, starts=[str(START)]))


def test_flags_reach_the_files_that_need_them():
    paths = [write("a.txt", rows(STRAIN)), gwosc(), write("b.txt", rows(STRAIN))]
    for flags in (
        {"detectors": ["L1", "V1"], "starts": ["5"], "rates": ["512", "2048"]},
        {"detectors": ["L1", "H1", "V1"], "starts": ["V1:5", "L1=5"], "rates": ["V1:2048", "512"]},
    ):
        facts = [(s.detector, s.start, s.rate) for s in open_strain(paths, **flags)]
        assert facts == [("L1", 5, 512), ("H1", START, RATE), ("V1", 5, 2048)]
    refused("once for each", *paths, detectors=["L1"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"detectors": ["L1"]}, "contradicts"),
        ({"detectors": ["X9"]}, "unknown"),
        ({"starts": [str(START + 1)]}, "contradicts"),
        ({"starts": ["L1:5"]}, "no strain is from it"),
        ({"starts": ["nan"]}, "not a number"),
        ({"rates": ["4096"]}, "contradicts"),
        ({"rates": ["0"]}, "not a number"),
        ({"rates": ["fast"]}, "not a number"),
    ],
)
def test_no_flag_is_ignored(flags, message):
    refused(message, gwosc(), **flags)


def test_the_same_detector_twice_is_refused():
    refused("H1 is given twice", gwosc(), gwosc("L1.hdf5"))
    refused("H1 is given twice", gwosc(), "a.hdf5")


def test_every_detector_that_lal_gives_a_site_is_known_but_for_bars_and_prototypes():
    import lal

    sited = {name for name, site in lal.cached_detector_by_prefix.items() if site.location.any()}
    assert set(DETECTORS) == sited - set(EARLY)
    facts = {"epoch": START, "fs": RATE}
    for name in DETECTORS:
        assert_is_the_strain(one(gwosc(detector=name)), name)
        assert_is_the_strain(one(hdf5("a.h5", facts, **{f"{name}:STRAIN": STRAIN})), name)
        assert_is_the_strain(one(hdf5("a.h5", facts, strain=STRAIN), detectors=[name.lower()]), name)
    assert_is_the_strain(one(frames("a.gwf", range(4), channel="E1:STRAIN")), "E1")


@pytest.mark.parametrize("name", EARLY)
def test_a_bar_or_a_prototype_is_refused_with_a_cure_that_works(name):
    facts = {"epoch": START, "fs": RATE}
    cure = "I1" if name == "A1" else "L1"
    message = f"is called {name}, which is .* in LAL.*--detector {cure}"
    for path in (gwosc(detector=name), hdf5("a.h5", facts, **{f"{name}:STRAIN": STRAIN})):
        with pytest.raises(InputError, match=message):
            one(path)
        assert_is_the_strain(one(path, detectors=[cure]), cure)
    with pytest.raises(InputError, match=message):
        one(hdf5("b.h5", facts, strain=STRAIN), detectors=[name.lower()])


@pytest.mark.parametrize(
    ("name", "detector"),
    [("H-H2_LOSC_4_V1", "H2"), ("LHO_H2", "H2"), ("ET_E3", "E3"), ("I1_strain", "I1"), ("L1_O1_C1_E1", "L1")],
)
def test_further_detectors_in_a_name(name, detector):
    assert one(hdf5(f"{name}.h5", {"epoch": START, "fs": RATE}, strain=STRAIN)).detector == detector


# NumPy's files


def test_an_array_needs_its_facts_from_the_name_or_the_flags():
    np.save("a.npy", STRAIN)
    refused("--detector", "a.npy")
    assert_is_the_strain(one("a.npy", detectors=["H1"], starts=[str(START)], rates=[str(RATE)]))
    assert_is_the_strain(one(write(f"H-H1_A-{START}-4.npy.gz", gzip.compress(Path("a.npy").read_bytes()))))


@pytest.mark.parametrize(
    "array",
    [
        np.array([TIMES, STRAIN]),
        np.column_stack([STRAIN, TIMES]).astype(">f8"),
        np.rec.fromarrays([TIMES, STRAIN], names=["gps", "strain"]),
    ],
)
def test_an_array_of_times_and_strain(array):
    np.save("H1.npy", array)
    assert_is_the_strain(one("H1.npy"))


@pytest.mark.parametrize(
    "arrays",
    [
        {"time": TIMES, "strain": STRAIN},
        {"strain": STRAIN, "t0": START, "dt": 1 / RATE, "detector": "H1", "notes": {"by": None}},
        {"arr_0": TIMES, "arr_1": STRAIN},
        {"data": np.array([TIMES, STRAIN])},
    ],
    ids=lambda arrays: ",".join(arrays),
)
def test_archives_of_arrays(arrays):
    np.savez_compressed("H1.npz", **arrays)
    assert_is_the_strain(one("H1.npz"))


def test_an_archive_with_two_detectors():
    np.savez("a.npz", H1=STRAIN, L1=-STRAIN, gps_start=START, sample_rate=RATE)
    h1, l1 = open_strain(["a.npz"])
    assert_is_the_strain(h1)
    assert_array_equal(whole(l1), -STRAIN)


def test_bad_arrays_are_refused():
    for name, array in {"complex": STRAIN + 0j, "image": STRAIN.reshape(64, 64), "empty": STRAIN[:0]}.items():
        np.save(name, array)
        refused("holds an array of shape", f"{name}.npy")
    np.save("pickle", {"strain": STRAIN})
    refused("Python objects", "pickle.npy")
    np.save("whitened", STRAIN * 1e21)
    refused("is not strain", "whitened.npy")
    np.savez("a", strain=STRAIN)
    for name in ("whitened.npy", "a.npz"):
        for length in (7, 40, 9000):
            refused("damaged", write(f"cut{length}{name}", Path(name).read_bytes()[:length]))
    np.savez("none")
    refused("is binary", "none.npz")


# Consecutive files


def piece(second, length=1, rate=RATE, shift=0.0, **datasets):
    strain = STRAIN[second * RATE : (second + length) * RATE]
    return hdf5(f"H1_{second}.h5", {"epoch": START + second + shift, "fs": rate}, strain=strain, **datasets)


def test_consecutive_files_are_joined_in_any_order_and_format():
    text = write("H1.txt", rows(TIMES[RATE : 2 * RATE], STRAIN[RATE : 2 * RATE]))
    paths = [piece(2, 2, **{"quality/simple/DQmask": [127, 63]}), piece(0), text]
    source, other = open_strain([paths[0], gwosc(detector="L1"), *paths[1:]])
    assert_is_the_strain(source)
    assert_is_the_strain(other, "L1")
    assert_is_the_strain(reader.open_by_detector({"H1": paths})[0])
    assert_array_equal(source.read(START + 0.5, START + 2.5)[0], STRAIN[RATE // 2 : 5 * RATE // 2])
    assert source.warnings(0, np.inf) == [
        f"H1: the data fails the quality flag BURST_CAT3 at GPS {START + 3} to {START + 4}"
    ]
    stamp = source.stamp()
    write(text, Path(text).read_text() + "\n")
    assert source.stamp() != stamp


def test_flags_give_each_of_a_detectors_files_its_start():
    np.save("H1_a.npy", STRAIN[:RATE])
    np.save("H1_b.npy", STRAIN[RATE:])
    starts = [f"H1:{START}", f"H1:{START + 1}"]
    assert_is_the_strain(*open_strain(["H1_a.npy", "H1_b.npy"], starts=starts, rates=[f"H1:{RATE}"]))


def test_files_that_do_not_follow_one_another():
    (source,) = open_strain([piece(0), piece(2, 2)])
    assert source.usable(0, np.inf) == [(START, START + 1), (START + 2, START + 4)]
    refused(f"a gap.*{START + 1} to {START + 2}", piece(0), piece(2, 2))
    refused(f"given twice at GPS {START + 1}", piece(0, 2), piece(1))
    refused("one rate", piece(0), piece(1, rate=2 * RATE))
    refused("out of step", piece(0), piece(1, shift=0.3 / RATE))


def test_pieces_in_memory_are_joined_with_each_other_and_with_files():
    from gwpy.timeseries import TimeSeries

    second = TimeSeries(STRAIN[RATE : 2 * RATE], t0=START + 1, sample_rate=RATE)
    rest = Strain(STRAIN[2 * RATE :], START + 2, RATE)
    for first in (Strain(STRAIN[:RATE], START, RATE), piece(0)):
        assert_is_the_strain(*reader.open_by_detector({"H1": [rest, first, second]}))
    with pytest.raises(InputError, match=r"given twice.*strain\['H1'\]\[0\] and strain\['H1'\]\[1\]"):
        reader.open_by_detector({"H1": [rest, rest]})
    with pytest.raises(InputError, match=r"strain\['H1'\] is of type list"):
        reader.open_by_detector({"H1": STRAIN.tolist()})


@pytest.mark.parametrize("detector", [None, "H1"])
def test_a_list_gives_each_piece_its_start(detector):
    np.save("a.npy", STRAIN[:RATE])
    np.save("b.npy", STRAIN[RATE:])

    def opened(start):
        options = {"starts": [PerDetector(detector, start)], "rates": [PerDetector(None, RATE)]}
        return reader.open_by_detector({"H1": ["a.npy", "b.npy"]}, **options)

    assert_is_the_strain(*opened([START, START + 1]))
    with pytest.raises(InputError, match="give start= a time for each"):
        opened(START)


def test_a_call_takes_paths_in_any_collection(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    path = gwosc()
    for strain in ([path], (Path(path),), tmp_path.glob("*.hdf5"), path, Path(path), [f"~/{path}"]):
        assert_is_the_strain(*reader.open_argument(strain))
    for strain in ([], [path, STRAIN], STRAIN, None):
        with pytest.raises(InputError, match="or be a list of paths"):
            reader.open_argument(strain)


def test_a_list_of_paths_takes_a_list_of_starts():
    np.save("H1_a.npy", STRAIN[:RATE])
    np.save("H1_b.npy", STRAIN[RATE:])
    options = {"starts": [PerDetector(None, [START, START + 1])], "rates": [PerDetector(None, RATE)]}
    assert_is_the_strain(*reader.open_argument(["H1_a.npy", "H1_b.npy"], **options))


def test_the_order_of_a_mapping_makes_no_difference():
    sources = reader.open_by_detector({name: Strain(STRAIN, START, RATE) for name in ("K1", "V1", "H1", "L1")})
    assert [source.detector for source in sources] == ["H1", "L1", "V1", "K1"]


def test_astropy_times_and_quantities_are_converted():
    from astropy import units
    from astropy.time import Time

    assert checked_time(Time("2015-09-14 09:50:45.42", scale="utc")) == pytest.approx(1126259462.42, abs=1e-6)
    strain = Strain(STRAIN, Time(START, format="gps"), RATE / 1000 * units.kHz)
    assert_is_the_strain(*reader.open_by_detector({"H1": strain}))
    given = Settings.from_options(BURST, {"window": 10 * units.ms, "f0": [0.1, 0.5] * units.kHz})
    assert (given.window, *given.f0) == pytest.approx((0.01, 100, 500))
    with pytest.raises(InputError, match=r"unit of 10\.0 Hz does not convert to s"):
        Settings.from_options(BURST, {"window": 10 * units.Hz})


def test_the_command_names_a_switch_without_a_value():
    assert cli.as_flag("allow_flagged", True) == "--allow-flagged"


# Stretches


def test_read_gives_the_time_of_its_first_sample_and_stays_in_the_file():
    source = one(gwosc())
    samples, first = source.read(START + 1.0007, START + 2.0007)
    assert first == TIMES[RATE + 1]
    assert_array_equal(samples, STRAIN[RATE + 1 : 2 * RATE + 1])
    for t0, t1 in ((START - 0.01, START + 1), (START + 3, START + 4.01), (0, 4)):
        with pytest.raises(InputError, match=f"outside.*{START} to {START + SECONDS}"):
            source.read(t0, t1)
    with pytest.raises(InputError, match="finite times"):
        source.read(np.nan, START)
    assert source.usable(0, 4) == source.warnings(0, 4) == []


@pytest.mark.parametrize("bit", range(len(QUALITY)), ids=QUALITY)
def test_quality_flags_refuse_or_warn_only_where_they_fail(bit):
    source = one(gwosc(quality=[127, 127, 127 - 2**bit, 127]))
    assert_array_equal(source.read(START, START + 2)[0], STRAIN[: 2 * RATE])
    assert source.warnings(START, START + 2) == []
    if QUALITY[bit] in ("DATA", "CBC_CAT1", "BURST_CAT1", "BURST_CAT2"):
        refused(f"{QUALITY[bit]} at GPS {START + 2} to {START + 3}.*allow_flagged=True to", source.path)
        source = one(source.path, allow_flagged=True)
        assert_is_the_strain(source)
        assert QUALITY[bit] in source.warnings(START, START + 4)[0]
        assert source.usable(0, np.inf) == [(START, START + 2), (START + 3, START + 4)]
    else:
        assert_is_the_strain(source)
        assert QUALITY[bit] in source.warnings(START, START + 4)[0]


@pytest.mark.parametrize("bit", range(len(INJECTIONS)), ids=INJECTIONS)
def test_injections_never_block(bit):
    source = one(gwosc(injections=[31 - 2**bit] * 4))
    assert_is_the_strain(source)
    assert len(source.warnings(START, START + 4)) == (INJECTIONS[bit] != "NO_CW_HW_INJ")


def test_padding_with_zeros_is_not_taken_for_noise():
    source = one(gwosc(strain=np.where(TIMES < START + 1, 0, STRAIN)))
    assert source.usable(0, np.inf) == [(START + 1, START + 4)]
    assert "exactly zero" in source.warnings(START, START + 4)[0]


def test_usable_stretches_are_exactly_those_that_can_be_read():
    strain = STRAIN.copy()
    strain[[0, 700, 701, 3000]] = np.nan
    start, rate = START + 0.3999, 1000
    source = one(hdf5("H1.h5", {"epoch": start, "fs": rate}, strain=strain))
    refused("NaN", source.path)

    @settings(max_examples=40, deadline=None, derandomize=True, database=None)
    @given(st.integers(-500, 4500), st.integers(0, 4500), st.floats(0.01, 0.99))
    def check(first, count, fraction):
        stretches = source.usable(start + (first - fraction) / rate, start + (first + count + fraction) / rate)
        found = np.concatenate([[], *(source.read(*stretch)[0] for stretch in stretches)])
        expected = strain[max(first, 0) : max(first + count, 0)]
        assert_array_equal(found, expected[np.isfinite(expected)])

    check()


# Public data


def test_public_hdf5_files(shared_data):
    starts = {"GW150914": 1126259446, "GW170814": 1186741846, "GW190521": 1242442952}
    for event, start in starts.items():
        paths = sorted((shared_data / "strain" / event).glob("*5"))
        sources = open_strain(paths)
        assert [s.detector for s in sources] == ["H1", "L1", "V1"][: 3 if event == "GW170814" else 2]
        for source in sources:
            assert (source.start, source.rate, source.duration) == (start, 4096, 32)
            assert source.warnings(start, start + 32) == []
            with h5py.File(source.path) as file:
                assert_array_equal(whole(source), file["strain" if event == "GW190521" else "strain/Strain"])


def test_public_text_gives_what_the_hdf5_gives(shared_data):
    stem = shared_data / "strain/GW170814/V-V1_GWOSC_4KHZ_R1-1186741846-32"
    text, binary = one(write("a.txt", stem.with_suffix(".txt").read_bytes())), one(stem.with_suffix(".hdf5"))
    assert (text.detector, text.start, text.rate) == (binary.detector, binary.start, binary.rate)
    assert_array_equal(whole(text), whole(binary))


def test_public_frames(shared_data):
    from gwpy.timeseries import TimeSeries

    folder = shared_data / "strain/other_forms"
    source = one(folder / "H-H1_GWOSC_4KHZ_R1-1126259447-32.gwf")
    assert (source.detector, source.start, source.rate, source.duration) == ("H1", 1126259447, 4096, 32)
    assert_array_equal(whole(source), TimeSeries.read(source.path, "H1:GWOSC-4KHZ_R1_STRAIN").value)
    pairs = [open_strain([folder / f"HLV-HW100916-968654552-1.{kind}"]) for kind in ("gwf", "hdf")]
    for detector, *sources in zip(["H1", "L1", "V1"], *pairs, strict=True):
        assert {(s.detector, s.start, s.rate) for s in sources} == {(detector, 968654552, 16384)}
        assert_allclose(*map(whole, sources), rtol=1e-12)


def test_public_files_without_a_start(shared_data):
    paths = sorted((shared_data / "strain/other_forms").glob("GW190521_*_raw.hdf5"))
    refused("--start", *paths)
    facts = [(s.detector, s.start, s.duration) for s in open_strain(paths, starts=["1242442963.3999"])]
    assert facts == [("H1", 1242442963.3999, 8), ("L1", 1242442963.3999, 8)]


def test_public_files_that_are_not_strain(shared_data):
    others = ["strain/not_strain/GW150914_4_template.hdf5", "strain/other_forms/fig1-observed-H.txt"]
    curves = [path for path in (shared_data / "psd").iterdir() if path.suffix in (".txt", ".dat")]
    for path in [*(shared_data / name for name in others), *curves]:
        refused("is not strain", path)
