"""All that an analysis of one trigger found, and its stored form, result.json."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .interface import Model
from .records import Background, from_stored, to_stored
from .settings import Settings

CREATOR = "roq-followup"  # As the FITS and HDF5 files name it.
FORMAT_VERSION = 1  # Of every file of a result. A key or a column may be added, and none renamed or dropped.
CLEANED_STRAIN = "Cleaned strain: "  # It begins a warning that concerns only the strain that is written.


@dataclass(frozen=True, eq=False)
class Outcome:
    """`fits` and `products` have what each model's `Fit` had, by the model's name.

    One that was loaded has no products. It has the content of result.json in `stored`, and its other files as they
    were in `stored_files`.
    """

    gps: float
    verdict: str
    warnings: list[str]
    fits: dict[str, Any]
    background: Background | None
    injection: dict[str, float] | None
    settings: Settings
    duration: int
    lowest: dict[str, float]
    versions: dict[str, str]
    command: str
    recipe: str
    products: dict[str, Any] = field(default_factory=dict)
    stored: Mapping[str, Any] | None = None
    stored_files: Mapping[str, bytes] = field(default_factory=dict)

    @property
    def models(self) -> list[Model]:
        """Those that have a fit, with the one that gave the verdict first."""
        fitted = [model for model in self.settings.models if model.name in self.fits]
        return sorted(fitted, key=lambda model: not self.is_decided_by(model))

    @property
    def detectors(self) -> Mapping[str, Any]:
        """The first model's record of each detector, which has the origins of its `strain` and its `psd`."""
        return self.fits[self.settings.models[0].name].detectors

    @property
    def verdict_warnings(self) -> list[str]:
        """All but those of the cleaned strain, and of a model that has no part in the verdict."""
        others = (CLEANED_STRAIN, *filter(None, (model.warning_prefix for model in self.models[1:])))
        return [warning for warning in self.warnings if not warning.startswith(others)]

    def is_decided_by(self, model: Model) -> bool:
        return model.name == self.settings.decider.name

    def to_keys(self) -> dict[str, Any]:
        if self.stored is not None:
            return copy.deepcopy(dict(self.stored)) | {"warnings": list(self.warnings), "recipe": self.recipe}
        keys = {"format_version": FORMAT_VERSION, "gps": self.gps, "verdict": self.verdict}
        for model in self.settings.models:
            keys |= model.to_keys(self.fits.get(model.name))
        return keys | {
            "background": to_stored(self.background),
            "warnings": list(self.warnings),
            "injection": to_stored(self.injection),
            "settings": self.settings.to_stored() | {"duration": self.duration, "lowest": dict(self.lowest)},
            "versions": dict(self.versions),
            "command": self.command,
            "recipe": self.recipe,
        }

    @classmethod
    def from_keys(cls, kinds: Sequence[type[Model]], stored: Mapping[str, Any], folder: Path) -> "Outcome":
        """Raises KeyError, TypeError or AttributeError if the keys are not those of a result."""
        settings = Settings.from_stored(kinds, stored["settings"])
        fits = {model.name: model.from_keys(stored, folder) for model in settings.wanted}
        if fits[settings.decider.name] is None:
            raise KeyError(settings.decider.name)
        return cls(
            gps=from_stored(float, stored["gps"]),
            verdict=from_stored(str, stored["verdict"]),
            warnings=from_stored(list[str], stored["warnings"]),
            fits={name: numbers for name, numbers in fits.items() if numbers is not None},
            background=from_stored(Background | None, stored["background"]),
            injection=stored["injection"],
            settings=settings,
            duration=stored["settings"]["duration"],
            lowest=stored["settings"].get("lowest", {}),
            versions=stored["versions"],
            command=stored["command"],
            recipe=stored["recipe"],
            stored=stored,
        )
