"""What may be replaced in an output folder: an earlier result of the same analysis and time, as it was written."""

import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from fnmatch import fnmatch
from pathlib import Path

from roq_output import folder as output

from ..errors import InputError
from ..fitting.settings import Settings
from . import stored

_STRAIN = ".hdf5"


def check_writable(folder: Path) -> None:
    """Refuse before the work, and leave nothing behind."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"cannot write to {folder}: {nearest} is not a writable folder; choose another")


@contextmanager
def holding(folder: Path) -> Iterator[None]:
    """Keep other runs from writing to the folder. What goes wrong with it meanwhile is an InputError."""
    try:
        with output.holding(folder):
            yield
    except output.InTheWay as error:
        raise InputError(str(error)) from error
    except OSError as error:
        raise InputError(f"cannot write to {folder} ({error.strerror}); choose another folder") from error


def check_result(folder: Path, settings: Settings, gps: float, repeats: bool = False) -> None:
    """Refuse before the work what `write_result` would refuse after it."""
    if folder.is_dir():
        with holding(folder):
            _to_copy(folder, _present(folder, stored.file_names(settings)), settings, gps, repeats)
        for name, variant in settings.variants().items():
            check_result(folder / name, variant, gps, repeats)


def write_result(
    folder: Path, files: stored.Files, settings: Settings, gps: float, repeats: bool = False
) -> str | None:
    """Replace the folder's result, whole or not at all. If copies of any files were kept, return words on that.

    An earlier result's other files go. Its strain stays, since it may be this very run's input. A run that `repeats`
    a damaged result may replace files that have changed.
    """
    with holding(folder):
        to_copy = _to_copy(folder, files, settings, gps, repeats)
        copies = output.keep_copies(folder, to_copy) if to_copy else None
        stale = [name for name in stored.possible_file_names(settings) if not name.endswith(_STRAIN)]
        output.write(folder, files, remove=stale)
    return f"Copies of the files that it replaced are in {copies}" if copies else None


def _to_copy(folder: Path, names: Collection[str], settings: Settings, gps: float, repeats: bool) -> list[str]:
    """The files that may be replaced only once they are copied. Refuse a result or a file that may not be replaced."""
    try:
        earlier = stored.read_keys(folder)
    except InputError:  # There is none, or it is a file like any other.
        earlier = {}
    is_result = earlier.keys() >= {"gps", "verdict", "recipe"}
    if is_result:
        _check_subject(folder, earlier.get("analysis", "burst"), earlier["gps"], settings.models[0].analysis, gps)

    record = output.recorded(folder)
    if is_result and stored.RESULT not in record:  # Format 1 had no record, and a copy may have lost it.
        suspects = _present(folder, [*names, *stored.possible_file_names(settings)])
    else:
        suspects = output.changed(folder, record.keys() & set(names)) if repeats else []
    to_copy = sorted(name for name in suspects if (folder / name).is_file())
    output.check_replaceable(folder, [name for name in names if name not in to_copy])
    return to_copy


def _present(folder: Path, patterns: Collection[str]) -> list[str]:
    return [name for name in os.listdir(folder) if any(fnmatch(name, pattern) for pattern in patterns)]


def _check_subject(folder: Path, earlier_analysis: str, earlier_gps: float, analysis: str, gps: float) -> None:
    if (earlier_analysis, earlier_gps) != (analysis, gps):
        raise InputError(
            f"{folder} holds the result for a {earlier_analysis} at GPS {earlier_gps}, and this one is for a "
            f"{analysis} at GPS {gps}; choose another folder, or move that result away"
        )
