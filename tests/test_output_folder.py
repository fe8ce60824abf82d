"""Files reach a folder together or not at all, whenever a run is stopped, and a dead run holds nobody up."""

import fcntl
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from roq_output import folder as output

ROOT = Path(__file__).resolve().parent.parent
OLD = {"a": b"old a", "gone": b"old", "last": b"old last"}
NEW = {"a": b"new a", "more": b"new", "last": b"new last"}
RENAMES = len(NEW) + 2  # One commits them, and one is the record's.
KILLED = """
import os, sys
from pathlib import Path
from roq_output import folder as output
replace, left = os.replace, iter(range(int(sys.argv[2])))
os.replace = lambda *paths: os._exit(9) if next(left, None) is None else replace(*paths)
with output.holding(Path(sys.argv[1])):
    output.write(Path(sys.argv[1]), %r, remove=["gone"])
"""


def write(folder, files, remove=()):
    with output.holding(folder):
        output.write(folder, files, remove)


def visible(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*")}


@pytest.mark.parametrize("renames", range(RENAMES))
def test_ctrl_c_at_any_rename_leaves_the_old_files_or_the_new(renames, tmp_path, monkeypatch):
    write(tmp_path, OLD)
    replace, calls = os.replace, iter(range(99))

    def interrupted(*paths):
        if next(calls) == renames:
            raise KeyboardInterrupt
        replace(*paths)

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path, NEW, remove=["gone"])
    assert visible(tmp_path) == (NEW if renames else OLD)
    assert output.changed(tmp_path, visible(tmp_path)) == [] and [*tmp_path.glob(".*")] == [tmp_path / output.RECORD]


@pytest.mark.parametrize("renames", range(RENAMES))
def test_a_kill_at_any_rename_is_made_good_by_the_next_reader_or_writer(renames, tmp_path):
    write(tmp_path, OLD)
    assert subprocess.run([sys.executable, "-c", KILLED % NEW, tmp_path, str(renames)], cwd=ROOT).returncode == 9
    assert (tmp_path / "last").exists() and (tmp_path / output.LOCK).exists()
    output.settle(tmp_path)
    assert visible(tmp_path) == (NEW if renames else OLD)
    write(tmp_path, OLD, remove=["more"])
    assert visible(tmp_path) == OLD and [*tmp_path.glob(".*")] == [tmp_path / output.RECORD]


@pytest.mark.parametrize("content", [b"", b"\0" * 64])
def test_a_lock_that_was_never_signed_holds_nobody_up(content, tmp_path, monkeypatch):
    monkeypatch.setattr(output, "_TIME_TO_SIGN", 0.1)
    monkeypatch.setattr(output, "_LEASE", 0.3)
    (tmp_path / output.LOCK).write_bytes(content)
    pool = ThreadPoolExecutor(1)
    try:
        pool.submit(write, tmp_path, NEW).result(20)
    finally:
        (tmp_path / output.LOCK).unlink(missing_ok=True)
    assert visible(tmp_path) == NEW


def test_a_run_waits_for_a_live_one_for_longer_than_a_lease_and_without_flock(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    monkeypatch.setattr(output, "_LEASE", 1.0)
    with ThreadPoolExecutor(1) as pool, output.holding(tmp_path):
        second = pool.submit(write, tmp_path, NEW)
        with pytest.raises(TimeoutError):
            second.result(1.5)
    assert visible(tmp_path) == NEW


def test_a_failed_write_keeps_the_old_files(tmp_path):
    write(tmp_path, OLD)
    with pytest.raises(FileNotFoundError):
        write(tmp_path, NEW | {"no/such/folder": b""})
    assert visible(tmp_path) == OLD and [*tmp_path.glob(".*")] == [tmp_path / output.RECORD]


def test_an_edited_file_is_neither_replaced_nor_removed(tmp_path):
    write(tmp_path, OLD)
    (tmp_path / "gone").write_bytes(b"mine")
    write(tmp_path, NEW, remove=["gone"])
    assert visible(tmp_path) == NEW | {"gone": b"mine"}
    with pytest.raises(output.InTheWay, match="gone is not as a run wrote it"):
        write(tmp_path, OLD)


def test_other_ends_of_lines_are_no_edit(tmp_path):
    write(tmp_path, {"table.md": b"a\nb\n"})
    (tmp_path / "table.md").write_bytes(b"a\r\nb\r\n")
    assert output.changed(tmp_path, ["table.md"]) == []


def test_a_record_reaches_no_file_outside_its_folder(tmp_path):
    (tmp_path / "thesis").write_bytes(b"mine")
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / output.RECORD).write_text('{"files": {"../thesis": "%s"}}' % output.digest(b"mine"))  # noqa: UP031
    write(tmp_path / "out", NEW, remove=["../thesis"])
    assert (tmp_path / "thesis").exists()
