"""The residual test behind the models' interface."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from ...data.layout import MAX_DELAY
from ...errors import InputError, option
from ...fitting.interface import Fit, Model, Search
from ...options import switch_option
from ..wavelets.kernels.constants import MAX_DETECTORS
from ..wavelets.model import Wavelets
from .numbers import Numbers

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ...fitting.job import Context
    from ...result import Result


@dataclass(frozen=True)
class ResidualTest(Model):
    residual: bool = False

    name = "residual"
    title = "the residual test"
    numbers = Numbers
    options = (switch_option("residual", "fit wavelets to what the best binary leaves, and limit their coherent SNR"),)
    columns = ("residual_snr_90", "residual_p_value")

    @classmethod
    def from_options(cls, given: Mapping[str, Any], rates: Sequence[float]) -> Self:
        if given.get("background") and not given.get("residual"):
            raise InputError(f"{option('background')} ranks what a binary leaves; add {option('residual', True)}")
        return super().from_options(given, rates)

    @property
    def is_wanted(self) -> bool:
        return self.residual

    @property
    def section(self) -> str:
        return "The residual test"

    @property
    def warning_prefix(self) -> str:
        return ""  # Its warnings bear on the binary.

    def check(self, detectors: Sequence[str]) -> None:
        if len(detectors) > MAX_DETECTORS:
            raise InputError(
                f"the residual test's wavelets take up to {MAX_DETECTORS} detectors; "
                f"give fewer, or drop {option('residual', True)}"
            )

    def search(self) -> Search:
        return Search(None, Wavelets.wavelet_window, reach=Wavelets.wavelet_window + MAX_DELAY)

    def fit(self, context: "Context") -> Fit:
        from .findings import fit

        return fit(context)

    def rows(self, result: "Result") -> dict[str, str]:
        numbers: Numbers = result.fits[self.name]
        rows = {
            "coherent SNR left": f"under {numbers.snr_90:.1f}, at 90 %",
            "ln B for what is left": f"{numbers.log_bayes:.1f}",
            "overlap with wavelets": f"{numbers.overlap:.3f}",
        }
        if numbers.p_value is not None:
            rows["p-value"] = f"{numbers.p_value:.2g}, from {len(numbers.background)} other times"
        return rows

    def cells(self, result: "Result") -> Sequence[Any]:
        numbers: Numbers = result.fits[self.name]
        return numbers.snr_90, numbers.p_value

    def figures(self, result: "Result") -> dict[str, "Figure"]:
        from .findings import draw

        products = result.products.get(self.name)
        return {"overlay": draw(products)} if products else {}
