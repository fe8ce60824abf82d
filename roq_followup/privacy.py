"""What no stored output may hold: folders, which often have a user's name, and the addresses of a cluster."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

_BOUNDARY = r"(?<![\w./~-])"  # Before a path.
_ADDRESS = re.compile(r"\b[a-z]+://[^\s'\"(),;]+")
_FOLDERS = re.compile(_BOUNDARY + r"(/[^\s/'\"]+)(?:/[^\s/'\"]+)*/(?=[^\s/])")  # Those of an absolute path.


class Private(NamedTuple):
    """The paths and addresses that a user gave, in each of their spellings, and the word that stands for each."""

    words: Mapping[str, str] = {}

    @classmethod
    def of(cls, files: Iterable[str | os.PathLike[str]], folders: Iterable[Any], address: str | None) -> "Private":
        """A file keeps its name. A folder does not, since that may be the user's."""
        words = {spelling: "DIR" for folder in folders if folder for spelling in _spellings(folder)}
        words |= {spelling: Path(file).name for file in files for spelling in _spellings(file)}
        return cls(words | ({address: "ADDRESS"} if address else {}))

    def hide(self, value: Any) -> Any:
        """A text, or the texts in lists and dictionaries, without them and without any other absolute path."""
        if isinstance(value, dict):
            return {key: self.hide(item) for key, item in value.items()}
        if isinstance(value, list):
            return [self.hide(item) for item in value]
        if not isinstance(value, str):
            return value
        text = value
        if self.words:
            longest_first = "|".join(map(re.escape, sorted(self.words, key=len, reverse=True)))
            text = re.sub(rf"{_BOUNDARY}({longest_first})(?!\w)", lambda found: self.words[found[1]], text)
        text = _ADDRESS.sub("ADDRESS", text)
        # A dataset's name within an HDF5 file looks like a path too, but no such folder exists.
        return _FOLDERS.sub(lambda found: "" if os.path.isdir(found[1]) else found[0], text)


NOTHING_GIVEN = Private()


def _spellings(given: str | os.PathLike[str]) -> set[str]:
    """Those that name a folder, as messages and `repr` may have them."""
    path = Path(os.path.expanduser(given))
    texts = {os.fspath(given), str(Path(given)), str(path), str(path.absolute()), os.path.realpath(path)}
    texts |= {repr(text)[1:-1] for text in texts}
    return {text for text in texts if os.sep in text.rstrip(os.sep)}
