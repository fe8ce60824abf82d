"""Results as the plain values that JSON holds."""

import dataclasses
import json
from typing import Any

import numpy as np


def plain(value: Any) -> Any:
    """As JSON gives it back: lists, dictionaries, strings and Python's numbers, with None for NaN and infinity.

    A dataclass's fields become keys, so none may be renamed. Its `samples` are left to a file of their own.
    """
    return json.loads(json.dumps(value, default=_contents), parse_constant=lambda _: None)


def _contents(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.name != "samples"}
