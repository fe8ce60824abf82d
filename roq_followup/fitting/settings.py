"""What an analyst has chosen: the options of the run, and the models with theirs."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

from roq_output.values import plain

from ..data.layout import BAND_LIMITS
from ..errors import InputError, option
from ..options import Option, checked, count_option, range_option, switch_option
from .interface import Model, Search
from .records import from_stored

BYTES_PER_EFFECTIVE_SAMPLE = 16_000  # At the peak, when the rows are written out as text.
RUN_OPTIONS = (
    range_option("band", "the range of frequencies used, in Hz (default: 20 1024, or as need be)", "Hz", BAND_LIMITS),
    switch_option("fit_psd", "fit each PSD to the analysed segment itself, even where an estimate would do"),
    count_option("background", "rank the trigger among this many off-source times and time slides (default: 0)"),
    count_option("effective_samples", "sample until every parameter has this many (default: 1000)", (1, 1_000_000)),
    count_option("seed", "of the sampler, and of the demo's noise (default: 0)"),
)


def options_of(kinds: Sequence[type[Model]]) -> list[Option]:
    """Those of an analysis with these models, each once."""
    own = [each for kind in kinds for each in kind.options]
    return list({each.name: each for each in (*own, *RUN_OPTIONS)}.values())


@dataclass(frozen=True)
class Settings:
    """The models' own settings are attributes too. Models are fitted in their order, and the first sets the segment."""

    models: tuple[Model, ...] = ()
    band: tuple[float, float] | None = None
    effective_samples: int = 1000
    background: int = 0
    seed: int = 0
    fit_psd: bool = False

    @classmethod
    def from_options(
        cls, kinds: Sequence[type[Model]], options: Mapping[str, Any], rates: Sequence[float] = ()
    ) -> "Settings":
        """Check what a user gave. An option that is absent or None keeps its default, which may follow the `rates`."""
        given = checked(options_of(kinds), options)
        models = tuple(kind.from_options(given, rates) for kind in kinds)
        settings = cls(models, **{each.name: given[each.name] for each in RUN_OPTIONS if each.name in given})
        _check_memory(settings.effective_samples)
        return settings

    @classmethod
    def from_stored(cls, kinds: Sequence[type[Model]], stored: Mapping[str, Any]) -> "Settings":
        own = {each.name: getattr(from_stored(cls, stored), each.name) for each in RUN_OPTIONS}
        return cls(tuple(kind.from_stored(stored) for kind in kinds), **own)

    def to_stored(self) -> dict[str, Any]:
        stored = {name: value for model in self.models for name, value in asdict(model).items()}
        return plain(stored | {each.name: getattr(self, each.name) for each in RUN_OPTIONS})

    def __getattr__(self, name: str) -> Any:
        for model in vars(self).get("models", ()):
            if name in (field.name for field in fields(model)):
                return getattr(model, name)
        raise AttributeError(f"there is no setting {name!r}")

    def variants(self) -> dict[str, "Settings"]:
        first, *rest = self.models
        return {name: replace(self, models=(model, *rest)) for name, model in first.variants().items()}

    @property
    def wanted(self) -> list[Model]:
        return [model for model in self.models if model.is_wanted]

    @property
    def decider(self) -> Model:
        """The model that gives the verdict."""
        return [model for model in self.wanted if model.judges][-1]

    @property
    def takes_flagged(self) -> bool:
        return any(model.takes_flagged for model in self.wanted)

    @property
    def sited(self) -> list[str]:
        """The names of the detectors beyond LAL's that may have strain."""
        return list(self.models[0].sites)

    @property
    def searches(self) -> list[Search]:
        """Where the models look. The first model's comes first."""
        return [search for model in self.wanted if (search := model.search())]


def _check_memory(effective_samples: int) -> None:
    """Memory would otherwise run out only after the sampling."""
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    most = memory // BYTES_PER_EFFECTIVE_SAMPLE
    if effective_samples > most:
        raise InputError(
            f"this machine's {memory / 1e9:.1f} GB of memory cannot hold so many samples; "
            f"lower {option('effective_samples')} to {most} or less"
        )
