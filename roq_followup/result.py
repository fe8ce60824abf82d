"""The result of one trigger, as a user holds it.

The report and Matplotlib are imported only when a result is saved or shown.
"""

import os
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from roq_output.folder import changed, recorded
from roq_output.values import plain

from . import migration, models
from .errors import InputError
from .fitting.interface import Model
from .fitting.records import FORMAT_VERSION, Background, Detector, Headline, Interval, from_stored
from .fitting.samples import read_samples
from .fitting.settings import Settings
from .privacy import NOTHING_GIVEN, Private
from .report import stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Headline):
    """What `follow_up` or `measure_binary` found. It prints as a summary, and a notebook shows its figures too.

    The attributes from `network_snr` to `detectors` are those of the fit that gave the verdict: the binary, the sum of
    wavelets or, if those are left out, one sine-Gaussian. For a signal beside a glitch they are the signal's. Those
    that do not apply are None.

    Attributes
    ----------
    gps : float
        The trigger's time.
    verdict : str
        For a burst, one of "noise", "coherent", "partial", "glitch", "undecided" and "single". For a binary, "binary",
        "glitch" or "noise".
    warnings : list of str
        Reasons to doubt the result. Read them before you rely on it.
    network_snr : float
        The wavelets' median SNR, or the matched-filter SNR of another model's best fit.
    log_bayes, log_bayes_error : float
        ln B for a signal against Gaussian noise, and its sampling error.
    log_bayes_coherent, log_bayes_coherent_error : float or None
        ln B for a burst in all detectors against separate glitches, and its error. None for one detector.
    effective_samples, rhat : float
        Of the worst parameter.
    converged : bool
        Whether the sampling reached its goal.
    quadrature_error, likelihood_error : float or None
        For a burst and for a binary: the largest difference in ln L from a sum over all bins, on some samples.
    glitches : list of str
        The detectors in which a glitch was found.
    sky_is_trusted : bool
        Whether to use the sky map.
    sky_area_50, sky_area_90 : float or None
        The areas of the sky map's credible regions, in deg². They are None unless the map is trusted.
    approximant : str or None
        A binary's waveform.
    detectors : dict
        For each detector, its ``snr``, its ``glitch``, the ``whitened_variance`` of what the fit leaves, and the
        origins of its ``strain`` and ``psd``.
    fits : dict
        Each model's own numbers, by its name: "sine_gaussian" and "wavelets", or "binary" and "residual".
    background : object or None
        The trigger's ``statistic``, ``rank`` and ``p_value``, and the ``trials``. None if none were run.
    injection : dict or None
        The simulated signal, in the command's demonstration.
    settings : object
        The options in force, as attributes.
    duration : int
        The length of the segment, in seconds.
    lowest : dict
        The lowest frequency of each detector that has its own.
    versions : dict
        Of Python and the packages used.
    command : str
        The command or call that was run. Here and everywhere, files are named without their folders.
    recipe : str
        A digest of the inputs and settings. Strain in memory enters it by its samples.
    others : dict
        The whole result of each further approximant, by its name.
    products : dict
        What each model draws its figures from. It is not stored.
    """

    gps: float
    verdict: str
    warnings: list[str]
    detectors: dict[str, Detector]
    fits: dict[str, Any]
    background: Background | None
    injection: dict[str, float] | None
    settings: Settings
    duration: int
    lowest: dict[str, float]
    versions: dict[str, str]
    command: str
    recipe: str
    others: dict[str, "Result"] = field(default_factory=dict)
    products: dict[str, Any] = field(default_factory=dict)
    _files: stored.Files = field(default_factory=dict)  # Of a result that was loaded, which has no products.
    _private: Private = NOTHING_GIVEN

    @classmethod
    def _of_fits(cls, fits: dict[str, Any], verdict: str, settings: Settings, **others: Any) -> "Result":
        headline = settings.decider.headline(fits[settings.decider.name], verdict)
        return cls(**vars(headline), fits=fits, verdict=verdict, settings=settings, **others)

    @property
    def samples(self) -> dict[str, NDArray]:
        """The binary's or the sine-Gaussian's posterior: samples.csv's columns, for ``pandas.DataFrame``."""
        return self._first_fit.samples

    @property
    def quantiles(self) -> dict[str, Interval]:
        """The ``low``, ``median`` and ``high`` (5, 50 and 95 %) of the main columns of `samples`."""
        return self._first_fit.quantiles

    @property
    def best_fit(self) -> dict[str, float]:
        """The one of the `samples` that has the highest likelihood."""
        return self._first_fit.best_fit

    @property
    def sine_gaussian(self) -> Any:
        """A burst's fit by one sine-Gaussian, with what result.json has under this key as attributes."""
        return self.fits.get("sine_gaussian")

    @property
    def wavelets(self) -> Any:
        """Likewise its fit by a sum of wavelets, or None if they were left out."""
        return self.fits.get("wavelets")

    @property
    def residual(self) -> Any:
        """Likewise the test of what a binary leaves, or None if it was not asked for."""
        return self.fits.get("residual")

    @property
    def _first_fit(self) -> Any:
        return self.fits[self.settings.models[0].name]

    @property
    def _models(self) -> list[Model]:
        """Those that were fitted, with the one that gave the verdict first."""
        return sorted(self.settings.wanted, key=lambda model: model != self.settings.decider)

    def to_dict(self) -> dict[str, Any]:
        """Give the contents of result.json.

        Returns
        -------
        dict
            A new dictionary of plain numbers, strings, lists and dictionaries.
        """
        first = self.settings.models[0]
        keys = {"format_version": FORMAT_VERSION, "analysis": first.analysis, "gps": self.gps, "verdict": self.verdict}
        keys |= {each.name: getattr(self, each.name) for each in fields(Headline)}
        keys |= first.top_keys(self._first_fit)
        keys |= {name: getattr(self, name) for name in ("warnings", "detectors", "quantiles", "best_fit")}
        keys |= {model.name: self.fits.get(model.name) for model in self.settings.models}
        keys["others"] = list(self.others)
        keys["settings"] = self.settings.to_stored() | {"duration": self.duration, "lowest": self.lowest}
        keys |= {name: getattr(self, name) for name in ("background", "injection", "versions", "command", "recipe")}
        return plain(keys)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write what the command writes: report.html, result.json, the samples, the sky map and the reconstruction.

        If one of them cannot be made, the others are written, and a warning says why.

        Parameters
        ----------
        folder : path
            It is made if need be. An earlier result of this analysis and time is replaced, whole or not at all.

        Raises
        ------
        InputError
            If the folder cannot be written to, holds another result, or has your own or an edited file in the way.
        """
        from .report.files import save

        for failure in save(self, Path(folder).expanduser()):
            warnings.warn(failure, stacklevel=2)

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Result":
        """Read a result that `save` or the command wrote, in this release or an earlier one.

        Parameters
        ----------
        folder : path
            The folder that holds result.json and samples.csv.

        Returns
        -------
        Result
            With every number and sample. The strain is not stored, so `figures` leaves out those that show it.

        Raises
        ------
        InputError
            If a file is missing or damaged, or is from a later release.
        """
        path = Path(folder).expanduser()
        keys = stored.read_keys(path)
        try:
            return cls._from_folder(path, keys)
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{path / stored.RESULT} is not a whole result ({type(error).__name__}: {error}); "
                "copy it again, or run the follow-up again"
            ) from error

    @classmethod
    def _from_folder(cls, folder: Path, keys: Mapping[str, Any]) -> "Result":
        version = keys["format_version"]
        if version == 1:
            keys = migration.migrated_keys(keys)
        settings = Settings.from_stored(models.ANALYSES[keys["analysis"]], keys["settings"])
        fits = {model.name: from_stored(model.numbers, keys[model.name]) for model in settings.wanted}
        first = fits[settings.models[0].name]
        first.samples.update(read_samples(folder, first.quantiles, version))
        return cls._of_fits(
            fits,
            from_stored(str, keys["verdict"]),
            settings,
            gps=from_stored(float, keys["gps"]),
            warnings=from_stored(list[str], keys["warnings"]),
            detectors=from_stored(dict[str, Detector], keys["detectors"]),
            background=from_stored(Background | None, keys["background"]),
            injection=keys["injection"],
            duration=keys["settings"]["duration"],
            lowest=keys["settings"].get("lowest", {}),
            versions=keys["versions"],
            command=keys["command"],
            recipe=keys["recipe"],
            others={name: cls.load(folder / name) for name in keys.get("others", []) if _is_within(folder, name)},
            _files=_read_files(folder, stored.file_names(settings, fits), version),
        )

    def summary(self) -> str:
        """Give the verdict, the main numbers and the warnings, as the command prints them.

        Returns
        -------
        str
            A few lines of text.
        """
        from .report.summary import summarise

        return summarise(self)

    def figures(self) -> dict[str, "Figure"]:
        """Draw the report's figures.

        Returns
        -------
        dict of matplotlib.figure.Figure
            "fits", "spectrograms", "corner" and "sky"; with the wavelets "reconstruction", "wavelets" and "noise";
            "background" if trials were run, and "waveforms" for several approximants. A loaded result has only
            "corner", "sky", "background" and "waveforms".
        """
        from .report.page import draw_all

        return draw_all(self)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from .report.page import render_for_notebook

        return render_for_notebook(self)


def _is_within(folder: Path, name: str) -> bool:
    """Whether the folder has a subfolder of this name. A result may have been copied without them."""
    return name.isidentifier() and (folder / name).is_dir()


def _read_files(folder: Path, names: list[str], version: int) -> stored.Files:
    """Those that are there, and that are not known to have changed. A result's numbers can be read without them."""
    unwanted = {stored.RESULT, *changed(folder, recorded(folder))}
    files = {}
    for name in names:
        if name not in unwanted:
            with suppress(OSError):
                content = (folder / name).read_bytes()
                files[name] = migration.migrated_file(name, content) if version == 1 else content
    return files
