"""What all the readers share: opening a file, and recognising a detector in a name."""

import gzip
import re
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar, cast

from ..errors import InputError

SITES = {"H1": "hanford|lho", "L1": "livingston|llo", "V1": "virgo", "K1": "kagra", "G1": "geo|geo600"}
# The prefixes of all that LAL gives a site on the ground. They are listed here since LAL is slow to load.
_FURTHER = ("H2", "I1", "E0", "E1", "E2", "E3")
DETECTORS = (*SITES, *_FURTHER)
COSMIC_EXPLORER = ("CE40", "CE20")  # A binary may be measured in these too, and in any detector that is given a site.
# These are refused, as in roq_network.sky: other software gives their prefixes to new detectors.
EARLY_DETECTORS = {
    **dict.fromkeys(("A1", "B1", "N1", "O1", "X1"), "a resonant bar"),
    "C1": "the 40 m prototype at Caltech",
    "T1": "the prototype TAMA 300",
    "V0": "Virgo's central prototype",
}
_CACHED_FILES = 6  # Of those that must be decoded whole: three detectors, each across a join.
_GZIP_MAGIC = b"\x1f\x8b"
_MAGIC = {b"\x89HDF": "hdf5", b"IGWD": "frame", b"\x93NUMPY": "npy", b"PK\x03\x04": "npz"}
_XML = re.compile(rb"(\xef\xbb\xbf)?\s*<(\?xml|!DOCTYPE LIGO_LW|LIGO_LW)")
_HEAD_BYTES = 64

T = TypeVar("T")


class PerDetector(NamedTuple):
    """An option's value, and the detector that it is for. With None it is for whichever needs it."""

    detector: str | None
    value: Any


def file_stamp(path: str) -> tuple[int, int]:
    """The size and the time of the last change, by which a file is known to be the same."""
    status = Path(path).expanduser().stat()
    return status.st_size, status.st_mtime_ns


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """The file's bytes, unzipped if need be. A failure to read them becomes an InputError."""
    if not path.is_file():
        cause = "is not a regular file" if path.exists() else "does not exist"
        raise InputError(f"{path} {cause}; give the path of a file")
    try:
        with path.open("rb") as stream:
            if stream.peek(len(_GZIP_MAGIC)).startswith(_GZIP_MAGIC):
                with gzip.open(stream) as unzipped:
                    yield cast(IO[bytes], unzipped)
            else:
                yield stream
    except PermissionError as error:
        raise InputError(f"{path} may not be read; change its permissions") from error
    except (OSError, EOFError, zlib.error) as error:
        raise damaged(path, error) from error


def decode_once(decode: Callable[..., T], path: Path, *arguments: object) -> T:
    """`decode(path, *arguments)`, which is remembered until the file changes."""
    with open_bytes(path):
        return _decoded(file_stamp(str(path)), decode, path, *arguments)


@lru_cache(maxsize=_CACHED_FILES)
def _decoded(_stamp: object, decode: Callable[..., T], *arguments: object) -> T:
    return decode(*arguments)


def file_format(path: Path) -> str:
    """One of hdf5, frame, npy, npz, xml and text. It is told by the first bytes, since extensions vary."""
    with open_bytes(path) as stream:
        head = stream.read(_HEAD_BYTES)
    if _XML.match(head):
        return "xml"
    return next((form for magic, form in _MAGIC.items() if head.startswith(magic)), "text")


def damaged(path: Path, cause: object) -> InputError:
    detail = " ".join(str(cause).split())
    return InputError(f"{path} is truncated or damaged ({detail}); download or copy it again")


def aimed(text: str, others: Collection[str] = ()) -> PerDetector:
    """A flag's value, with the detector that it starts with, as in H1:4096 or H1=4096. `others` are further names."""
    names = "|".join([r"[A-Z]\d", *COSMIC_EXPLORER, *map(re.escape, others)])
    match = re.fullmatch(rf"({names})[:=](.*)", text, re.DOTALL | re.IGNORECASE)
    return PerDetector(match[1].upper(), match[2]) if match else PerDetector(None, text)


def _has_word(text: str, pattern: str) -> bool:
    """Whether the pattern matches with no letter or digit on either side."""
    return bool(re.search(rf"(?<![A-Za-z0-9])({pattern})(?![A-Za-z0-9])", text))


def one_named_in(text: str, names: Collection[str]) -> str | None:
    """The one of these that `text` has as a word, if there is just one."""
    found = [name for name in names if _has_word(text, name)]
    return found[0] if len(found) == 1 else None


def detector_in(text: str, *, sites: bool = False) -> str | None:
    """The detector that `text` names, if it names exactly one. With `sites`, 'Hanford' counts too."""
    text = re.sub(r"(?i)LIGO[\W_]*Virgo([\W_]*KAGRA)?", "", text)  # the collaboration, not a site
    # The early ones count only in a channel's name. In a file's they mean other things, as O1 does.
    if channel := re.match(rf"({'|'.join([*_FURTHER, *EARLY_DETECTORS])}):", text):
        return channel[1]
    further = [code for code in _FURTHER if _has_word(text, code)]
    found = []
    for code, site in SITES.items():
        # In lower case, v1 is far more often a version than Virgo.
        pattern = code if code == "V1" else f"(?i:{code})"
        if sites and not (code == "H1" and "H2" in further):
            pattern += f"|(?i:{site})"
        if _has_word(text, pattern):
            found.append(code)
    found = found or further
    return found[0] if len(found) == 1 else None
