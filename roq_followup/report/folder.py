"""How files reach a folder: whole or not at all, and never in place of a file that is not the follow-up's own."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import SoftFileLease

from ..errors import InputError
from ..fitting.outcome import CREATOR
from ..fitting.settings import Settings
from . import stored

# How each kind of our text files begins, in every release. One that begins otherwise is someone else's.
_OPENINGS = {
    ".json": r'\{\s*"format_version": \d+,\s*"gps": [^,]+,\s*"verdict":'
    r'|\{"label": "roq_followup", "sampler": "roq_burst",',
    ".csv": r"([\w,]+,log_likelihood,network_snr,[\w,]*|gps,verdict,[\w,]+,warnings,error,[\w,]*)format_version\n",
    ".html": r"\s*<!DOCTYPE html>\n(<.*>\n)+?<title>(Burst follow-up|Binary measurement), GPS ",
    ".fits": rf"SIMPLE  =.*?CREATOR = '{CREATOR}'",
}
_OPENING_LENGTH = 4096  # characters
_LOCK = ".roq-followup.lock"
_LEASE = 30  # s after which a lock that its holder has not renewed is taken for that of a killed run.
_HALF_WRITTEN = "." + "[0-9a-f]" * 8 + ".{}"  # As `roq_burst._written_atomically` names a file.


def check_writable(folder: Path) -> None:
    """Refuse before the work, and leave nothing behind."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"cannot write to {folder}: {nearest} is not a writable folder; choose another")


def check_replaceable(folder: Path, names: Iterable[str]) -> None:
    """Refuse if one of these names is taken by anything but an empty file or one that the follow-up wrote."""
    for path in (path for name in names for path in (folder.glob(name) if "*" in name else [folder / name])):
        if os.path.lexists(path) and not _is_ours(path):
            raise InputError(
                f"{path} is not as the follow-up wrote it, and would be replaced; move it, or choose another folder"
            )


def _is_ours(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open(encoding="utf-8-sig", errors="replace") as stream:
            opening = stream.read(_OPENING_LENGTH)
    except OSError:
        return False
    if opening and path.suffix not in _OPENINGS:
        return _has_our_mark(path)
    return not opening or re.match(_OPENINGS[path.suffix], opening) is not None


def _has_our_mark(path: Path) -> bool:
    """All HDF5 files begin alike, so ours have an attribute."""
    import h5py

    try:
        with h5py.File(path, locking=False) as file:
            return str(file.attrs.get("creator")) == CREATOR
    except OSError:
        return False


def write_result(folder: Path, files: stored.Files, settings: Settings) -> None:
    """An earlier run's files go, if this run has none of their name. Strain stays: it may be this very run's input."""
    stale = {*stored.optional_files(settings), *stored.file_names(settings)} - set(files)
    with holding(folder):
        replace_files(folder, files, [name for name in stale if not name.endswith(".hdf5")])


@contextmanager
def holding(folder: Path) -> Iterator[None]:
    """Make the folder, and keep other runs from writing to it.

    The lock is a file that only one run can create. Unlike `flock`, that holds between machines that share the folder.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with SoftFileLease(folder / _LOCK, lease_duration=_LEASE):
            yield
    except OSError as error:
        raise InputError(f"cannot write to {folder} ({error.strerror}); choose another folder") from error


def replace_files(folder: Path, files: stored.Files, stale: Iterable[str] = ()) -> None:
    """Write to a folder that is held. result.json goes first and comes back last, so with it all are of one run."""
    from roq_burst import _written_atomically  # It loads Numba, which the checks above must not wait for.

    check_replaceable(folder, files)
    with ExitStack() as renames:  # They are made in the reverse order, once all is written.
        for name in sorted(files, key=stored.RESULT.__ne__):
            for left_by_a_killed_run in folder.glob(_HALF_WRITTEN.format(name)):
                left_by_a_killed_run.unlink()
            content = files[name]
            temporary = Path(renames.enter_context(_written_atomically(folder / name)))
            temporary.write_bytes(content.encode("utf-8", "backslashreplace") if isinstance(content, str) else content)
        if stored.RESULT in files:
            (folder / stored.RESULT).unlink(missing_ok=True)
        for name in stale:
            if _is_ours(folder / name):
                (folder / name).unlink()
