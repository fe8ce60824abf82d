"""An output folder, with a record of what was written to it.

The record has a digest of each file. Only a file that still has its digest is ever replaced or removed, so a user's
own files and edits are safe. Several files are replaced together: they are written to a hidden subfolder, whose
renaming commits them. If a run dies while it moves them into place, the next to hold the folder moves the rest.
"""

import hashlib
import itertools
import json
import os
import shutil
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from filelock import SoftFileLease, Timeout

RECORD = ".roq-written.json"
LOCK = ".roq-followup.lock"  # Under this name, runs of earlier releases take their turns too.
_FORMAT_VERSION = 1
_WRITING = ".roq-writing"
_COMMITTED = ".roq-committed"
_LEASE = 30  # s. A run renews its lock three times as often, so one that is not renewed is a killed run's.
_TIME_TO_SIGN = 2  # s. A run writes its name into the lock as soon as it has created it.


class InTheWay(ValueError):
    """Files that would be replaced, and that are not as a run wrote them."""

    def __init__(self, folder: Path, names: list[str]) -> None:
        others = f" (nor {', '.join(names[1:])})" if names[1:] else ""
        super().__init__(
            f"{folder / names[0]} is not as a run wrote it{others}, and would be replaced; "
            f"move {'them' if others else 'it'} away, or choose another folder"
        )


def digest(content: bytes) -> str:
    """Git and some editors change the ends of lines, which is no edit."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()


def recorded(folder: Path) -> dict[str, str]:
    """The digests of what was written, by the files' names. Without a readable record, no file counts as written."""
    try:
        files = json.loads((folder / RECORD).read_bytes())["files"]
        return {name: value for name, value in files.items() if name == Path(name).name}
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return {}


def changed(folder: Path, names: Iterable[str]) -> list[str]:
    """Those of these names that are taken by anything but the file that was written."""
    record = recorded(folder)

    def is_as_written(path: Path) -> bool:
        return path.name in record and path.is_file() and digest(path.read_bytes()) == record[path.name]

    return [name for name in names if os.path.lexists(folder / name) and not is_as_written(folder / name)]


def check_replaceable(folder: Path, names: Iterable[str]) -> None:
    if in_the_way := changed(folder, names):
        raise InTheWay(folder, in_the_way)


@contextmanager
def holding(folder: Path) -> Iterator[None]:
    """Make the folder, keep other runs from writing to it, and finish the work of one that died in it.

    The lock is a file that only one run can create. Unlike `flock`, that holds between machines that share the folder.
    """
    folder.mkdir(parents=True, exist_ok=True)
    lock = SoftFileLease(folder / LOCK, lease_duration=_LEASE)
    while not lock.is_locked:
        _wait_for(lock)
    try:
        _move_into_place(folder)
        yield
    finally:
        lock.release()


def settle(folder: Path) -> None:
    """Before a folder is read: wait for a run that is moving its files into place, or move them if it has died."""
    if (folder / _COMMITTED).exists():
        with holding(folder):
            pass


def write(folder: Path, files: Mapping[str, bytes], remove: Iterable[str] = ()) -> None:
    """Write all of these files to a folder that is held, in their order, or none. Raise `InTheWay`.

    Those in `remove` go at the same time, unless they have changed since they were written.
    """
    check_replaceable(folder, files)
    record = recorded(folder)
    for name in remove:
        record.pop(name, None)
    for name, content in files.items():
        record.pop(name, None)  # The record keeps the order of writing.
        record[name] = digest(content)
    _commit(folder, files, record)


def adopt(folder: Path, names: Iterable[str]) -> None:
    """In a folder that is held, let these files be replaced as they are now."""
    digests = {name: digest((folder / name).read_bytes()) for name in names}
    _commit(folder, {}, recorded(folder) | digests)


def keep_copies(folder: Path, names: Collection[str]) -> Path:
    """In a folder that is held, copy these files to a new subfolder, and then let them be replaced."""
    copies = new_subfolder(folder, "earlier")
    for name in names:
        shutil.copy2(folder / name, copies)
    adopt(folder, names)
    return copies


def new_subfolder(folder: Path, stem: str) -> Path:
    """Make the first of stem_1, stem_2 and so on that is not there."""
    paths = (folder / f"{stem}_{number}" for number in itertools.count(1))
    path = next(path for path in paths if not os.path.lexists(path))
    path.mkdir()
    return path


def _wait_for(lock: SoftFileLease) -> None:
    """Try for a while. The library takes over a killed run's lock, but not one that was killed before it signed it."""
    path = Path(lock.lock_file)
    before = _stamp(path)
    is_signed = before is not None and before[0] > 0
    try:
        lock.acquire(timeout=_LEASE if is_signed else _TIME_TO_SIGN)
    except Timeout:
        if before is not None and _stamp(path) == before:
            path.unlink(missing_ok=True)


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.lstat()
    except FileNotFoundError:
        return None
    return status.st_size, status.st_mtime_ns


def _commit(folder: Path, files: Mapping[str, bytes], record: Mapping[str, str]) -> None:
    text = json.dumps({"format_version": _FORMAT_VERSION, "files": record}, indent=1) + "\n"
    writing = folder / _WRITING
    shutil.rmtree(writing, ignore_errors=True)  # A killed run's.
    try:
        writing.mkdir()
        for name, content in {**files, RECORD: text.encode()}.items():
            with (writing / name).open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        os.replace(writing, folder / _COMMITTED)
        _move_into_place(folder)
    except BaseException:  # Ctrl-C too.
        shutil.rmtree(writing, ignore_errors=True)
        _move_into_place(folder)
        raise


def _move_into_place(folder: Path) -> None:
    """The files that are committed, if any. It may be stopped at any point, and run again."""
    committed = folder / _COMMITTED
    if (committed / RECORD).exists():
        record = recorded(committed)
        dropped = recorded(folder).keys() - record.keys()
        for name in dropped - set(changed(folder, dropped)):
            (folder / name).unlink(missing_ok=True)
        for name in [*record, RECORD]:
            if (committed / name).exists():
                os.replace(committed / name, folder / name)
    shutil.rmtree(committed, ignore_errors=True)
