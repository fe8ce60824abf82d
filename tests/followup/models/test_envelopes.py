"""Files of calibration envelopes, as people save and mistype them."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from roq_followup import InputError
from roq_followup.models.binary.calibration import read_envelope

TABLE = np.array([[f, 1.01, -0.02, 0.97, -0.05, 1.05, 0.015] for f in (10.0, 30.0, 100.0, 300.0, 1000.0)])
IN_DEGREES = np.array([1, 1, 180 / np.pi, 1, 180 / np.pi, 1, 180 / np.pi])
SEPARATORS = pytest.mark.parametrize("separator", [" ", "\t", ",", ";"])


@pytest.fixture
def read(tmp_path):
    def read(rows, separator=" "):
        """The first row is on line 3."""
        lines = ["Calibration of H1, 14 August 2017", "# f and so on", *(separator.join(row) for row in rows)]
        (tmp_path / "envelope.txt").write_text("\n".join(lines) + "\n")
        return read_envelope(tmp_path / "envelope.txt")

    return read


def cells(table=TABLE):
    return [[repr(value) for value in row] for row in table.tolist()]


def test_published_envelopes_are_read_as_numpy_reads_them_and_refused_in_degrees(shared_data, read):
    paths = sorted((shared_data / "calibration").iterdir())
    assert paths
    for path in paths:
        assert_array_equal(read_envelope(path), np.loadtxt(path))
        with pytest.raises(InputError, match="in degrees; multiply them by π / 180"):
            read(cells(np.loadtxt(path) * IN_DEGREES))


def test_degrees_are_refused_although_the_median_is_zero(read):
    centred = TABLE - [0, 0, -0.02, 0, -0.02, 0, -0.02]
    with pytest.raises(InputError, match="in degrees"):
        read(cells(centred * IN_DEGREES))


@SEPARATORS
@pytest.mark.parametrize("row", [0, 2])
@pytest.mark.parametrize(("column", "typed"), [(0, "1O.0"), (1, "l.01"), (6, "0.0.15")])
def test_a_mistyped_row_is_named_and_not_dropped(read, separator, row, column, typed):
    rows = cells()
    rows[row][column] = typed
    with pytest.raises(InputError, match=f"line {row + 3}: "):
        read(rows, separator)


@SEPARATORS
@pytest.mark.parametrize(
    "remarks",
    [
        ["ok"] * 5,
        ["checked twice", "ok", "a line", "ok", "ok"],
        ["", "", "from run 2", "", ""],
        ["new", *[""] * 4],
    ],
)
def test_a_column_of_remarks_is_ignored(read, separator, remarks):
    assert_array_equal(read([[*row, remark] for row, remark in zip(cells(), remarks, strict=True)], separator), TABLE)


@SEPARATORS
@pytest.mark.parametrize("row", [0, 3])
@pytest.mark.parametrize("empty", ["", "NA"])
def test_an_empty_cells_line_is_named(read, separator, row, empty):
    rows = cells()
    rows[row][4] = empty
    with pytest.raises(InputError, match=f"line {row + 3}: "):
        read(rows, separator)


@pytest.mark.parametrize(
    ("table", "message"), [(TABLE[::-1], "300 Hz after 1000 Hz"), (TABLE[:, [0, 1, 3, 5, 2, 4, 6]], "median outside")]
)
def test_rows_or_columns_in_another_order_are_refused(read, table, message):
    with pytest.raises(InputError, match=message):
        read(cells(table))
