"""The option that gives a detector its site. `roq_network.interferometers` reads the files."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ...data.files import COSMIC_EXPLORER
from ...errors import InputError, option
from ...options import Option

Sites = dict[str, dict[str, float]]  # For each detector, the fields of a `roq_network.Site`.


def in_words(site: Mapping[str, float]) -> str:
    return (
        "latitude {latitude:g}° and longitude {longitude:g}°, with arms of {length:g} km at {xarm_azimuth:g}° and "
        "{yarm_azimuth:g}° north of east"
    ).format_map(site)


def check_sited(sites: Sites, detectors: Sequence[str]) -> None:
    """A triangle's corners differ in their last digit, and any one of them will do."""
    for name in sites:
        corners = {name[:-1] + digit for digit in "123"}
        if name not in detectors and not (corners <= sites.keys() and corners & set(detectors)):
            raise InputError(
                f"{option('site')} gives {name}, but the strain is from {', '.join(detectors)}; correct it"
            )


def _checked(name: str, given: Any) -> Sites:
    """From the call's mapping, or the command's list of NAME:FILE."""
    from roq_network import interferometers

    texts = given if isinstance(given, list) else [given]
    pairs = list(given.items()) if isinstance(given, Mapping) else [re.split("[:=]", str(t), maxsplit=1) for t in texts]
    if not all(len(pair) == 2 and isinstance(pair[1], str | os.PathLike) for pair in pairs):
        raise InputError(f"{option(name)} needs a detector and a path, as in {option(name, 'FILE', 'C1')}")
    sites: Sites = {}
    for detector, path in pairs:
        code = str(detector).upper()
        try:
            if str(path).upper() in COSMIC_EXPLORER:
                found = {code: interferometers.COSMIC_EXPLORER[str(path).upper()]}
            else:
                found = interferometers.read_sites(Path(path).expanduser(), code)
        except (ValueError, OSError) as error:
            raise InputError(str(error)) from error
        for each, site in found.items():
            if not re.fullmatch("[A-Z][A-Z0-9]{1,7}", each):
                cure = "give a letter and up to seven more letters or digits, such as C1"
                raise InputError(f"{option(name)} cannot name a detector {each!r}; {cure}")
            if each in sites:
                raise InputError(f"{option(name)} is given twice for {each}; keep one")
            sites[each] = site._asdict()
    return sites


OPTION = Option(
    "site",
    _checked,
    "a detector that LAL does not know: a file in bilby's .interferometer format, or CE40 or CE20 for Cosmic Explorer",
    {"action": "append", "metavar": "NAME:FILE"},
)
