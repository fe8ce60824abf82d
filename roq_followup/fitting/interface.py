"""What a model is. The rest of the package sees one only through `Model`.

A model's own module is imported before the user's input is checked, and whenever a result is read. So it imports
Numba, LAL and Matplotlib only inside its methods.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

from ..data.layout import Layout
from ..options import Option
from .records import Glitch, Headline, Trial, from_stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..data.conditioning import Segment
    from ..result import Result
    from .job import Context
    from .posterior import Reconstruction

TrialRunner = Callable[[dict[str, float], Sequence["Segment"]], Trial]  # From each detector's time, and its data there.
FileMakers = dict[str, Callable[[], str | bytes]]  # By the files' names. One that fails costs only its own file.
SENTENCES = {
    "noise": "No evidence of a signal",
    "single": "A burst in one detector, which cannot tell a signal from a glitch",
    "glitch": "Not coherent: separate glitches explain the data better than one signal",
    "undecided": "A burst, but the data cannot tell one signal from separate glitches",
    "partial": "A coherent signal in all detectors but one, which has a glitch",
    "coherent": "A coherent signal",
    "binary": "A binary",
}


class Search(NamedTuple):
    """Where a model looks: its frequencies, and how many seconds from the trigger it may peak and may still be felt."""

    frequencies: tuple[float, float] | None  # None for a model that spans the whole band.
    window: float
    reach: float


class Judgement(NamedTuple):
    """What a model that `judges` makes of a trigger.

    The `reconstruction` is taken from the data before their whitening is checked. The background is ranked by
    `statistic`, which `trial` gives at other times. `first_warnings` go before those about the data. A model that
    fits a longer segment than it reconstructs gives its `layout`, and its `centre` in seconds after the trigger.
    """

    verdict: str
    reconstruction: "Reconstruction"
    statistic: float = 0.0
    trial: TrialRunner | None = None
    first_warnings: Sequence[str] = ()
    layout: Layout | None = None
    centre: float = 0.0


class Fit(NamedTuple):
    """What a model found.

    `numbers` is a frozen dataclass, which is stored in result.json. `products` is whatever else the model's figures
    and files are made from, and is not stored.
    """

    numbers: Any
    warnings: Sequence[str] = ()
    products: Any = None
    judgement: Judgement | None = None


@dataclass(frozen=True)
class Model(ABC):
    """A subclass is a frozen dataclass whose fields are its settings, each with a default and a name of its own.

    The numbers of the first model of an analysis have its `samples`, their `quantiles` and their `best_fit`.
    """

    name: ClassVar[str]  # Of its fit in `Result.fits`, and of its key in result.json.
    title: ClassVar[str]  # As in "the fit of ...".
    analysis: ClassVar[str] = "burst"  # The key in `models.ANALYSES`, if it is the first model there...
    heading: ClassVar[str] = "Burst follow-up"  # ...and then the heading of the page.
    numbers: ClassVar[type]  # The dataclass of `Fit.numbers`.
    options: ClassVar[tuple[Option, ...]] = ()
    judges: ClassVar[bool] = False  # Whether its fits have a judgement. The last such model gives the verdict.
    template: ClassVar[str] = "report/section.html.j2"  # Of its part of the page. This one shows `rows` and `figures`.
    columns: ClassVar[tuple[str, ...]] = ()  # Of a batch's summary.csv. `cells` fills them.

    # ---- The settings

    @classmethod
    def from_options(cls, given: Mapping[str, Any], rates: Sequence[float]) -> Self:
        """From the checked options that a user gave, and the strain's sampling rates if they are known yet."""
        return cls(**{field.name: given[field.name] for field in fields(cls) if field.name in given})

    @classmethod
    def from_stored(cls, settings: Mapping[str, Any]) -> Self:
        return from_stored(cls, settings)

    @property
    def is_wanted(self) -> bool:
        return True

    @property
    def takes_flagged(self) -> bool:
        """Whether data that fail a quality flag get a warning in place of a refusal, without `allow_flagged`."""
        return False

    @property
    def sites(self) -> dict[str, Any]:
        """The detectors beyond LAL's that it takes, as `roq_network` has them. Only the first model is asked."""
        return {}

    @property
    def section(self) -> str:
        """The heading of its part of the page, unless it gives the verdict."""
        return f"As {self.title}"

    @property
    def warning_prefix(self) -> str:
        """What its warnings begin with, unless it gives the verdict."""
        return f"{self.title[0].upper()}{self.title[1:]}: "

    def variants(self) -> dict[str, Self]:
        """Other settings to compare it with. Each gets a whole result, in the subfolder of its name.

        Only the first model of an analysis is asked.
        """
        return {}

    def check(self, detectors: Sequence[str]) -> None:  # noqa: B027 (most models take any)
        """Raise InputError if the settings do not suit these detectors."""

    def adapted(self, segments: Sequence["Segment"]) -> tuple[Self, list[str]]:
        """The model as it can be fitted to these data, and a warning of any change. It comes before all sampling."""
        return self, []

    def layout(self, band: tuple[float, float] | None, rates: Sequence[float]) -> Layout:
        """The segment and the band. Only the first model of an analysis is asked."""
        raise NotImplementedError

    def search(self) -> Search | None:
        """Where it looks. The first model of an analysis must say."""
        return None

    def priors(self) -> dict[str, str]:
        """The priors in words, for the report."""
        return {}

    # ---- The work

    @abstractmethod
    def fit(self, context: "Context") -> Fit:
        """Fit `context.segments`."""

    # ---- The numbers

    def headline(self, numbers: Any, verdict: str) -> Headline:
        """The numbers that gave its verdict."""
        return Headline.of(numbers)

    def in_detector(self, numbers: Any, verdict: str, detector: str) -> tuple[float | None, Glitch | None]:
        """A detector's SNR in the fit that gave its verdict, and its glitch there."""
        return numbers.detectors[detector].snr, numbers.detectors[detector].glitch

    def top_keys(self, numbers: Any) -> dict[str, Any]:
        """Those of its numbers that result.json repeats at its top."""
        return {}

    @abstractmethod
    def rows(self, result: "Result") -> dict[str, str]:
        """Its lines of the printed summary: a short label, and a value."""

    def cells(self, result: "Result") -> Sequence[Any]:
        """A value for each of `columns`."""
        return ()

    def sentence(self, result: "Result") -> str:
        """Its verdict in words."""
        return SENTENCES[result.verdict]

    def caveat(self, result: "Result") -> str | None:
        """A sentence that must come before its verdict."""
        return None

    # ---- The figures and the files. A result that was loaded has no products.

    def figures(self, result: "Result") -> dict[str, "Figure"]:
        return {}

    def file_names(self, numbers: Any | None = None) -> list[str]:
        """Those that `files` gives. Before the work there are no `numbers`, and a name that needs them has a *."""
        return []

    def files(self, result: "Result") -> FileMakers:
        return {}
