"""Lists of trigger times."""

import numpy as np
import pytest

from roq_followup import InputError
from roq_followup.data.triggers import read_triggers


@pytest.mark.parametrize(
    "text",
    [
        "1126259462.42\n1126259470\n1126259462.42\n",
        "\ufeffTriggers of 14 September, by hand\r\n\r\ngps\r\n1126259462,42\r\n\r\n1126259470\r\n",
        "# name snr gps\nGW150914 24 1126259462.42  # loud\nquiet 4 1126259470",
        "1126259462,42;a;b c;2015-09-14 09:50\n1126259470;a;b c;2015-09-14 09:51\n",
        "a,b,c,d,1126259462.42,note 3\n% a remark\na,b,c,d,1126259470,note 4\n",
        "1126259462.42\n1126259470,again\n",
        "snr;gps\n24,1;1126259462,42\n;\n4;1126259470\n",
        'start,gps\n1126259446,"1126259462,42"\n1126259446,1126259470\n',
    ],
)
def test_trigger_lists_as_people_write_them(text, tmp_path):
    (tmp_path / "times").write_bytes(text.encode())
    assert read_triggers(tmp_path / "times") == ([1126259462.42, 1126259470.0], [])


def test_a_bad_first_row_is_reported_and_not_taken_for_a_title(tmp_path):
    (tmp_path / "times").write_text("name,GPS time (s),snr\nA,n/a,9\nB,about 1126259462,8\nC,1126259470,7\n")
    times, faults = read_triggers(tmp_path / "times")
    assert times == [1126259470.0]
    assert ["line 2" in faults[0], "line 3" in faults[1], len(faults)] == [True, True, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [("1126259462,42\n", "one time or two"), ("1126259462 1126259470\n", "which column"), ("1.13E+09\n", "no GPS")],
)
def test_ambiguous_trigger_lists_are_refused(text, message, tmp_path):
    (tmp_path / "times").write_text(text)
    with pytest.raises(InputError, match=message):
        read_triggers(tmp_path / "times")


FIRST, SECOND = 1126259462.421875, 1126259454.8125
TABLES = {
    "nanoseconds": "ifo,peak_time,peak_time_ns,snr\nH1,1126259462,421875000,9\nH1,1126259454,812500000,8\n",
    "nanoseconds first": "gps_ns gps\n421875000 1126259462\n812500000 1126259454\n",
    "sec and nsec": "sec;nsec\n1126259462;421875000\n1126259454;812500000\n",
    "bare nanoseconds": "1126259462 421875000\n1126259454 812500000\n",
    "omicron": f"# 2 triggers\n# frequency [Hz]\n# peak time [GPS]\n# SNR [-]\n99.1 {FIRST} 9\n88 {SECOND} 8\n",
    "cwb": "# 1 - rho\n# 2 - GPS start\n# 3 - time for H1 detector\n# 4 - time for L1 detector\n"
    f"+ + 9 1126259000 {FIRST} {FIRST + 0.007}\n- + 8 1126259000 {SECOND} {SECOND - 0.003}\n",
    "total": f"name,gps\na,{FIRST}\nb,{SECOND}\nTotal,{FIRST + SECOND}\nMean,{(FIRST + SECOND) / 2}\n",
    "gravity spy": "start_time,start_time_ns,peak_time,peak_time_ns,event_time,gravityspy_id\n"
    f"1126259461,0,1126259462,421875000,{FIRST},aB3\n1126259453,900000000,1126259454,812500000,{SECOND},x9Z\n",
    "gracedb superevents": "superevent_id\tt_start\tt_0\tt_end\tlabels\n"
    f"S1\t{FIRST - 1}\t{FIRST}\t{FIRST + 1}\tDQOK,EM_READY\nS2\t{SECOND - 1}\t{SECOND}\t{SECOND + 1}\t\n",
    "gracedb events": "#graceid\tlabels\tfar\tgpstime\tcreated\n"
    f"G1\t\t1e-9\t{FIRST}\t2015-09-14 09:53:51 UTC\nG2\tINJ\t2e-4\t{SECOND}\t2015-09-14 09:54:00 UTC\n",
    "4-ogc": f"# Number, Name, GpsTime, Obs\n1  150914_095045  {FIRST}  HL\n2  150914_095037  {SECOND}  HL\n",
    "with the start as t0": f"t0,gps\n1126259446,{FIRST}\n1126259446,{SECOND}\n",
    "an empty cell": f"id\tlabel\tgps\nG1\t\t{FIRST}\nG2\tA\t{SECOND}\n",
    "an empty cell and dates": f"G1\t\t{FIRST}\t2015-09-14 09:53:51\nG2\tA\t{SECOND}\t2015-09-14 09:53:51\n",
    "an empty column": f"label\tstart\tgps\n\t1126259446\t{FIRST}\n\t1126259446\t{SECOND}\n",
    "lined up with tabs": f"name\tgps\nGW150914\t{FIRST}\nblip\t\t{SECOND}\n",
    "doubled tabs": f"start\tgps\n1126259446\t\t{FIRST}\n1126259446\t\t{SECOND}\n",
    "nanoseconds apart": "peak_time,snr,peak_ns\n1126259462,9,421875000\n1126259454,8,812500000\n",
    "a duration between": "gps,duration_ns,gps_ns\n1126259462,9,421875000\n1126259454,8,812500000\n",
    "units in brackets": "time (s),time (ns)\n1126259462,421875000\n1126259454,8.125e+08\n",
    "fractions": "gps,gps_frac\n1126259462,0.421875\n1126259454,0.8125\n",
    "microseconds": "sec,usec\n1126259462,421875\n1126259454,812500\n",
    "milliseconds": "gps,gps_ms\n1126259462,421.875\n1126259454,812.5\n",
    "a method": f"psd,gps\nmedian,{FIRST}\nmean,{SECOND}\n",
    "a remark": f"name,gps\na,{FIRST}\nTotal mass 60,{SECOND}\n",
    "with unix times": f"unix,gps\n1442224245.4,{FIRST}\n1442224237.8,{SECOND}\n",
}


def read(tmp_path, text, column=None):
    (tmp_path / "list").write_text(text)
    return read_triggers(tmp_path / "list", column)


@pytest.mark.parametrize("form", TABLES)
def test_the_tables_of_searches(form, tmp_path):
    assert read(tmp_path, TABLES[form]) == ([FIRST, SECOND], [])


@pytest.mark.parametrize("title", ["", "# GW150914 candidates\n", "My triggers\n", "# GPS times\n", "Trigger times\n"])
@pytest.mark.parametrize("form", ["%d", "%.1f", "%.18e"])
def test_nanoseconds_without_a_name_are_added_with_a_warning(title, form, tmp_path, capsys):
    text = title + f"{form} {form}\n" * 2 % (1126259462, 421875000, 1126259454, 812500000)
    assert read(tmp_path, text) == ([FIRST, SECOND], [])
    assert "column 2 is taken for nanoseconds" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("text", "warns"),
    [
        ("gps,duration_ns\n1126259462,250000000\n", False),
        ("gps id\n1126259462 12345678\n", False),
        ("1126259462 12345678\n1126259462 12345679\n", False),
        ("gps,NS\n1126259462,0.3\n", True),
        ('gps,gps_ns\n1126259462,"421,875,000"\n', True),
        ("gps,end_time_ns\n1126259462,250000000\n", True),
        ("gps,rest\n1126259462,250000000\n", True),
        ("1126259462 421875\n", True),
        ("1126259462 0.42\n", True),
    ],
)
def test_other_columns_are_not_added_and_a_doubt_is_told(text, warns, tmp_path, capsys):
    assert read(tmp_path, text) == ([1126259462], [])
    assert ("column 2 is not added" in capsys.readouterr().out) == warns


@pytest.mark.parametrize("row", ["Total (2 events),1937309116.8", "Median,968654558.4"])
def test_a_total_or_an_average_is_left_out_with_a_warning(row, tmp_path, capsys):
    assert read(tmp_path, f"name,gps\na,968654557.9\nb,968654558.9\n{row}\n") == ([968654557.9, 968654558.9], [])
    assert "line 4" in capsys.readouterr().out


def test_a_time_that_is_the_sum_of_the_others_is_a_trigger(tmp_path):
    assert read(tmp_path, "gps\n600000000.5\n700000000.0\n1300000000.5\n") == ([600000000.5, 7e8, 1300000000.5], [])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("snr\n12.1\n8.1\n", "headed 'snr'"),
        ("peak_frequency\n130.5\n", "headed 'peak_frequency'"),
        ("unix_time,snr\n1442224245.42,9\n", "headed 'unix_time'"),
        ("2300000000.5\n", "between 500000000 and 2147483648"),
    ],
)
def test_a_list_of_something_else_is_refused(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_few_nanoseconds_are_no_decimals_and_a_count_is_no_nanoseconds(tmp_path):
    assert read(tmp_path, "end_time,end_time_ns\n1126259462,5000\n").times == [1126259462.000005]
    assert read(tmp_path, "1126259462 12\n1126259454 8\n").times == [1126259462, 1126259454]


@pytest.mark.parametrize("number", [FIRST + SECOND, 130.5, -1, 1126259462421])
def test_a_number_that_cannot_be_a_gps_time_is_reported(number, tmp_path):
    times, (fault,) = read(tmp_path, f"{FIRST}\n{SECOND}\n{number}\n")
    assert times == [FIRST, SECOND]
    assert fault.startswith(f"{tmp_path / 'list'}, line 3")


def test_small_times_serve_simulated_strain(tmp_path):
    assert read(tmp_path, "16.5\n20\n").times == [16.5, 20]
    assert read(tmp_path, "# high SNR\n16.5\n").times == [16.5]
    assert read(tmp_path, "snr,time\n9,16.5\n").times == [16.5]


def test_a_column_by_name_or_number(tmp_path):
    text = f"begin,begin_ns,stop,snr\n1126259454,812500000,{FIRST},9\n"
    with pytest.raises(InputError, match=r"time_column= \(begin or stop\)"):
        read(tmp_path, text)
    assert [read(tmp_path, text, column).times for column in ("Begin", "stop", "3")] == [[SECOND], [FIRST], [FIRST]]
    for column, message in (("snr", "no GPS times in column 4"), ("end", "one of begin, "), ("5", "from 1 to 4")):
        with pytest.raises(InputError, match=message):
            read(tmp_path, text, column)


def test_ligo_lw_gives_a_networks_events_before_each_detectors(tmp_path):
    from igwn_ligolw import ligolw, lsctables, utils

    document = ligolw.Document()
    root = document.appendChild(ligolw.LIGO_LW())
    path = tmp_path / "coinc.xml.gz"
    utils.write_filename(document, str(path))
    with pytest.raises(InputError, match="has no triggers"):
        read_triggers(path)
    for kind, time in ((lsctables.SnglInspiralTable, SECOND), (lsctables.CoincInspiralTable, FIRST)):
        table = root.appendChild(kind.new(["end_time", "end_time_ns", "snr"]))
        table.append(table.RowType(end_time=int(time), end_time_ns=int(time % 1 * 1e9), snr=None))
        utils.write_filename(document, str(path))
        assert read_triggers(path) == ([time], [])


def test_public_lists(shared_data):
    import igwn_ligolw.lsctables  # noqa: F401 (with today's schema loaded, these older files are harder to read)

    folder = shared_data / "triggers"
    omicron = [1173197715.3125, 1173197716.53125, 1173197717.328125]
    assert read_triggers(folder / "L1-OMICRON.xml.gz") == (omicron, [])
    assert read_triggers(folder / "L1-OMICRON.xml.gz", "start_time").times[:2] == [1173197715, 1173197716.4375]
    assert len(read_triggers(folder / "H1-LDAS_STRAIN-968654552-10.xml.gz").times) == 1014
    catalogue = folder / "4OGC_sub30.txt"
    assert read_triggers(catalogue) == (np.loadtxt(catalogue, usecols=2).tolist(), [])
