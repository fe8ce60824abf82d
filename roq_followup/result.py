"""The result of one trigger, as a user holds it.

The report and Matplotlib are imported only when a result is saved or shown.
"""

import os
import warnings
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from . import models
from .errors import InputError
from .fitting.outcome import Outcome
from .fitting.records import Background
from .fitting.settings import Settings
from .report import stored

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _OfFits:
    """An attribute that is the fit of its name, or else that number of the first fit that has it, or else None."""

    def __set_name__(self, _: type, name: str) -> None:
        self.name = name

    def __get__(self, result: "Result | None", _: type) -> Any:
        if result is None:
            return self
        numbers = (getattr(fit, self.name) for fit in result.fits.values() if hasattr(fit, self.name))
        return result.fits.get(self.name) or next(numbers, None)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `follow_up` or `measure_binary` found. It prints as a summary, and a notebook shows its figures too.

    A binary's verdict is "binary" or "noise", and its fit is named "binary". It has the attributes below that
    apply to it, `likelihood_error` in place of `quadrature_error`, and the numbers of the `residual` test if that was
    asked for. The others are None.

    For a burst, `verdict`, `background`, `wavelets` and the sky's areas come from the sum of wavelets. The other
    numbers are those of one sine-Gaussian, which also gives the first two when the wavelets are left out.

    Attributes
    ----------
    gps : float
        The trigger's time.
    verdict : str
        One of "noise", "coherent", "partial", "glitch", "undecided" and "single".
    warnings : list of str
        Reasons to doubt the result. Read them before you rely on it.
    fits : dict
        The numbers of each model that was fitted, by its name: "sine_gaussian" and "wavelets". The attributes from
        `network_snr` to `sky_area_90` are a view of them.
    network_snr : float
        The matched-filter SNR of `best_fit`.
    log_bayes, log_bayes_error : float
        ln B for a signal against Gaussian noise, and its sampling error.
    log_bayes_coherent, log_bayes_coherent_error : float or None
        ln B for one signal against a separate glitch in each detector, and its error. None for one detector.
    quantiles : dict
        The ``low``, ``median`` and ``high`` (5, 50 and 95 %) of f0, q, hrss, ellipticity and time_offset.
    best_fit : dict
        The sample of highest likelihood.
    samples : dict of ndarray
        The posterior: the columns of samples.csv, which ``pandas.DataFrame`` takes.
    converged : bool
        Whether the chains reached their goal.
    effective_samples : float
        Of the worst parameter.
    rhat : float or None
        Of the worst parameter, or None if it is undefined.
    quadrature_error : float
        The largest difference in ln L from a sum over all bins, on 101 samples.
    detectors : dict
        For each detector, its ``snr`` in the best fit, its fit ``alone``, its ``whitened_variance``, and the
        origins of its ``strain`` and ``psd``. A fit has ``network_snr``, ``log_bayes``, ``log_bayes_error``,
        ``quantiles`` and ``converged``.
    without : dict
        For each of three or more detectors that seems to have a glitch, the others' ``fit`` and
        ``log_bayes_coherent``.
    psd_dependence : dict
        The fit under each other estimate of the PSD.
    wavelets : object or None
        The sum of wavelets: its ``log_bayes``, ``log_bayes_coherent``, ``network_snr``, ``count``, ``converged``,
        ``residual_is_noise``, ``sky_is_trusted`` and the rest of what result.json has under this key.
    sky_area_50, sky_area_90 : float or None
        The areas of the sky map's credible regions, in deg². For a burst they are None unless the wavelets' map is
        trusted.
    glitches : list of str or None
        The detectors in which a glitch was fitted.
    background : object or None
        The trigger's ``statistic``, ``rank`` and ``p_value``, and the ``trials``. None if none were run.
    injection : dict or None
        The simulated signal, in the command's demonstration.
    settings : object
        The options in force, as attributes.
    duration : int
        The length of the segment, in seconds.
    versions : dict
        Of Python and the packages used.
    command : str
        The command or call that was run.
    recipe : str
        A digest of the inputs and settings. Strain in memory enters it by its samples.
    """

    gps: float
    verdict: str
    warnings: list[str]
    fits: dict[str, Any]
    background: Background | None
    injection: dict[str, float] | None
    settings: Settings
    duration: int
    versions: dict[str, str]
    command: str
    recipe: str
    _rest: Outcome  # It has these too, and what the figures and the files are made from.

    network_snr = _OfFits()
    log_bayes = _OfFits()
    log_bayes_error = _OfFits()
    log_bayes_coherent = _OfFits()
    log_bayes_coherent_error = _OfFits()
    quantiles = _OfFits()
    best_fit = _OfFits()
    samples = _OfFits()
    converged = _OfFits()
    effective_samples = _OfFits()
    rhat = _OfFits()
    quadrature_error = _OfFits()
    detectors = _OfFits()
    without = _OfFits()
    psd_dependence = _OfFits()
    likelihood_error = _OfFits()
    glitches = _OfFits()
    residual = _OfFits()
    wavelets = _OfFits()
    sky_area_50 = _OfFits()
    sky_area_90 = _OfFits()

    @classmethod
    def _of(cls, outcome: Outcome) -> "Result":
        return cls(**{field.name: getattr(outcome, field.name) for field in fields(cls)[:-1]}, _rest=outcome)

    @property
    def _outcome(self) -> Outcome:
        return replace(self._rest, **{field.name: getattr(self, field.name) for field in fields(self)[:-1]})

    def to_dict(self) -> dict[str, Any]:
        """Give the contents of result.json.

        Returns
        -------
        dict
            A new dictionary of plain numbers, strings, lists and dictionaries.
        """
        return self._outcome.to_keys()

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write what the command writes: report.html, result.json, the samples, the sky map and the reconstruction.

        If one of them cannot be made, the others are written, and a warning says why.

        Parameters
        ----------
        folder : path
            It is made if need be. An earlier result in it is replaced, whole or not at all.

        Raises
        ------
        InputError
            If the folder cannot be written to, or has a file of one of these names that the follow-up did not write.
        """
        from .report.files import save

        for failure in save(self._outcome, Path(folder).expanduser()):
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
            outcome = Outcome.from_keys(models.ANALYSES[keys.get("analysis", "burst")], keys, path)
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{path / stored.RESULT} is not a whole result ({type(error).__name__}: {error}); "
                "copy it again, or run the follow-up again"
            ) from error
        return cls._of(replace(outcome, stored_files=stored.read_files(path, outcome)))

    def summary(self) -> str:
        """Give the verdict, the main numbers and the warnings, as the command prints them.

        Returns
        -------
        str
            A few lines of text.
        """
        from .report.summary import summarise

        return summarise(self._outcome)

    def figures(self) -> dict[str, "Figure"]:
        """Draw the report's figures.

        Returns
        -------
        dict of matplotlib.figure.Figure
            "fits", "spectrograms", "corner" and "sky"; with the wavelets "reconstruction", "wavelets" and "noise";
            and, if trials were run, "background". A loaded result has only "corner", "sky" and "background".
        """
        from .report.page import draw_all

        return draw_all(self._outcome)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from .report.page import render_for_notebook

        return render_for_notebook(self._outcome)
