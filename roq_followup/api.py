"""The Python call, and the steps that the command shares with it.

Numba, LAL and Matplotlib take seconds to load. They are imported only once the input has passed its checks.
"""

import math
import os
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from . import models
from .data.curve_formats import is_frequency_series
from .data.files import PerDetector
from .data.noise_curves import read_noise_curves
from .errors import InputError, option
from .fitting.interface import Model
from .fitting.settings import Settings, options_of
from .options import as_number, checked_switch
from .privacy import Private
from .result import Result

if TYPE_CHECKING:
    from .data.conditioning import Source
    from .data.strain_source import StrainSource
    from .fitting.job import Job

EXTRA = ("h5py", "lal", "astropy", "astropy_healpix", "jinja2", "filelock", "platformdirs")
_INPUT_OPTIONS = ("lowest", "psd", "asd", "start", "rate", "channel", "allow_flagged", "cache")


def follow_up(strain: Mapping[str, Any] | Iterable[str | os.PathLike[str]], gps: float, **options: Any) -> Result:
    """Reconstruct a burst in detector strain about a trigger, and weigh it against noise and glitches.

    Parameters
    ----------
    strain : mapping, or list of paths
        For each detector, by LAL's prefix (H1, L1, V1, K1, E1 and so on), a gwpy or PyCBC ``TimeSeries``, the
        path of a file, a `Strain`, or a list of these to be joined. It must be calibrated and not whitened.
        32 s about the trigger are enough. Files that name their detectors may be given as a plain list.
    gps : float or astropy.time.Time
        The trigger's GPS time.
    **options
        Those below, which are named like the command's flags. None stands for the default.

    Returns
    -------
    Result
        The verdict, the Bayes factors and the posterior. Nothing but the cached rule is written until you call
        `Result.save`.

    Other Parameters
    ----------------
    f0 : (float, float), default (32, 512)
        The range of the central frequency, in Hz. The wavelets' default is (20, 512). For slow strain both end
        lower: at 418 Hz for a rate of 1,024 Hz.
    q : (float, float), default (2, 30)
        The range of the quality factor. The wavelets' default is (1.5, 30).
    hrss : (float, float), default (1e-23, 1e-19)
        The range of the sine-Gaussian's root-sum-square strain.
    window : float, default 0.1
        How far the geocentric time may lie on each side of `gps`, in seconds. The wavelets' default is 0.5.
    wavelets : int, default 60
        The most wavelets that a fit may have. 0 leaves them out, and one sine-Gaussian then gives the verdict.
    subtract : str or list of str, optional
        Detectors whose strain, less their own fit of wavelets, `Result.save` is to write.
    deglitch : bool, default False
        Have `Result.save` write the strain of each detector that has a glitch, less that glitch alone.
    band : (float, float), optional
        The frequencies used, in Hz. By default they follow `f0`, and are 20 to 1024.
    lowest : mapping of detectors to floats, optional
        A detector's own lowest frequency in Hz, as in ``{"V1": 35}``. The others keep the band's.
    background : int, default 0
        Rank the trigger among this many off-source times and time slides.
    effective_samples : int, default 1000
        Sample until every parameter has this many.
    seed : int, default 0
        Of the sampler.
    psd, asd : path or frequency series, or mapping of detectors to them, optional
        Noise curves, in place of an estimate from the strain. A series is gwpy's or PyCBC's.
    fit_psd : bool, default False
        Fit each PSD to the analysed segment itself. Otherwise that is done only where the strain is too short for an
        estimate, or the estimate does not whiten the segment.
    start, rate : float, or mapping of detectors to floats, optional
        The GPS time of the first sample and the sampling rate in Hz, for strain that does not state them.
        A list gives one to each piece of a detector's strain.
    channel : str, or mapping of detectors to str, optional
        The channel, dataset or column to read, from a file that has several.
    allow_flagged : bool, default False
        Analyse a trigger in data that fails a quality flag, with a warning in place of a refusal.
    cache : path, optional
        Where quadrature rules are kept. The default is ``$ROQ_BURST_CACHE``, or the user's cache folder.

    Raises
    ------
    InputError
        If the strain, the time or an option cannot be used.

    Examples
    --------
    >>> result = follow_up({"H1": "H1.hdf5", "L1": "L1.hdf5"}, 1126259462.42)  # doctest: +SKIP
    >>> result.verdict  # doctest: +SKIP
    'coherent'
    """
    return _analyse("follow_up", models.BURST, strain, gps, options)


def measure_binary(strain: Mapping[str, Any] | Iterable[str | os.PathLike[str]], gps: float, **options: Any) -> Result:
    """Find a compact binary in detector strain about a time, and measure it.

    A range that is not given is where to start: it is widened if the binary lies beyond it. A range with equal ends
    holds its parameter fixed.

    Parameters
    ----------
    strain, gps
        As for `follow_up`. The strain should hold the whole inspiral from the band's lower edge, which may take hours,
        and some 15 s more for the PSD. If it holds less, the lowest frequency is raised, with a warning.
    **options
        Those below, which are named like the command's flags. `band`, `lowest`, `effective_samples`, `seed`, `psd`,
        `asd`, `fit_psd`, `start`, `rate`, `channel`, `allow_flagged` and `cache` are as for `follow_up`.

    Returns
    -------
    Result
        Its verdict is "binary", "glitch" or "noise". Its `samples` have equal weight, under bilby's names.

    Other Parameters
    ----------------
    chirp_mass : (float, float), default (5, 200)
        The prior's range, in solar masses in the detector's frame. Unless it is given, the search goes from 0.9 to 500.
    approximant : str or list of str, default "IMRPhenomXPHM"
        LAL's name for the waveform, which brings all its physics. "IMRPhenomXAS" is the quick fit of aligned spins.
        Below a chirp mass of 1.7 the default is IMRPhenomXP_NRTidalv2. Of several, the first gives the result, and the
        rest are in its `others`.
    tides : bool, default False
        Fit neutron stars whatever the search finds, with aligned spins and IMRPhenomXAS_NRTidalv2.
    precessing : bool, default True
        Let the spins point anywhere. With `tides` the default is False.
    mass_ratio : (float, float), default (0.05, 1)
        For neutron stars the default is (0.125, 1).
    max_spin : float or (float, float), default 0.99
        Of both bodies, or of the heavier and the lighter. For neutron stars the default is 0.4, or 0.05 with `tides`.
    max_lambda : float or (float, float), default 5000
        Likewise the largest tidal deformability, which is 0 for a black hole. Giving it asks for tides.
    sky : (float, float) or astropy.coordinates.SkyCoord, optional
        A right ascension and a declination to hold fixed, in radians.
    reference_frequency : float, default 20
        At which the spins and the phase are given, in Hz.
    distance : (float, float), default (10, 15000)
        The range of the luminosity distance, in Mpc. For neutron stars the default is (1, 1000).
    euclidean : bool, default False
        Take sources to be uniform in Euclidean volume, and not in comoving volume and source time.
    window : float, default 0.15
        How far the merger may lie on each side of `gps`, in seconds.
    glitches : bool, optional
        By default a glitch is fitted where the data call for one. True also looks for faint ones, and False fits none.
    calibration : mapping of detectors to paths, optional
        Published envelopes of the calibration's error, to marginalise over.
    site : mapping of detectors to paths, optional
        For a detector that LAL does not know: a file in bilby's .interferometer format, or "CE40" or "CE20" for one of
        Cosmic Explorer's usual sites. Strain under those two names needs none.
    fixed_patterns : bool, default False
        Hold the Earth still and take the arms to be short, for strain that was simulated so.
    residual : bool, default False
        Fit wavelets to what the best binary leaves.
    background : int, default 0
        Rank that residual among this many off-source times and time slides.
    pool : optional
        Anything with ``map``, such as a Dask client, to make the waveforms in place of this machine's cores.

    Raises
    ------
    InputError
        If the strain, the time or an option cannot be used.
    """
    pool = options.pop("pool", None)
    if pool is not None and not hasattr(pool, "map"):
        raise InputError(f"{option('pool')} needs a map method, but got {type(pool).__name__}")
    return _analyse("measure_binary", models.BINARY, strain, gps, options, pool)


def _analyse(
    call: str, kinds: Sequence[type[Model]], strain: Any, gps: float, options: Mapping[str, Any], pool: Any = None
) -> Result:
    check_installed()
    known = [*(each.name for each in options_of(kinds)), *_INPUT_OPTIONS]
    for name in options:
        if name not in known:
            raise InputError(f"{option(name)} is not an option of {call}; choose from {', '.join(known)}")
    gps = checked_time(gps)
    settings = Settings.from_options(kinds, options)  # A bad option is refused before any file is read.
    psds, asds = per_detector(options.get("psd")), per_detector(options.get("asd"))
    cache = options.get("cache")
    if cache is not None and not isinstance(cache, str | os.PathLike):
        raise InputError(f"{option('cache')} needs a path, but got {type(cache).__name__}")
    if isinstance(strain, Iterator):  # Such as a glob's, which can be gone through only once.
        strain = list(strain)
    sources = open_sources(strain, options, settings.takes_flagged, settings.sited)
    settings = Settings.from_options(kinds, options, [source.rate for source in sources])
    private = Private.of(paths_in([strain, options]), [cache], None)
    given = "".join(f", {name}={private.hide(_in_brief(value))}" for name, value in options.items())
    command = f"roq_followup.{call}(strain, {gps!r}{given})"
    job = make_job(sources, settings, psds, asds, cache, command, lowest=per_detector(options.get("lowest")))

    from .analysis import analyse

    return analyse(replace(job, pool=pool), gps, private=private)


def check_installed() -> None:
    if missing := [name for name in EXTRA if find_spec(name) is None]:
        raise InputError(f"the follow-up needs {', '.join(missing)}; run pip install 'roq-burst[followup]'")


def checked_time(gps: object) -> float:
    time = as_number(gps, "s")
    if not math.isfinite(time):
        raise InputError(f"{option('gps', str(gps))} is not a time; give GPS seconds, such as 1126259462.42")
    return time


def open_sources(
    strain: Any, options: Mapping[str, Any], takes_flagged: bool = False, sited: Collection[str] = ()
) -> list["StrainSource"]:
    """A call's strain, with the keywords that say how to read it."""
    from .data.strain import open_argument

    return open_argument(
        strain,
        starts=per_detector(options.get("start")),
        rates=per_detector(options.get("rate")),
        channels=per_detector(options.get("channel")),
        allow_flagged=checked_switch("allow_flagged", options.get("allow_flagged")) or takes_flagged,
        sited=sited,
    )


def make_job(
    sources: Sequence["Source"],
    settings: Settings,
    psds: Sequence[PerDetector],
    asds: Sequence[PerDetector],
    cache: str | os.PathLike[str] | None,
    command: str,
    injection: Mapping[str, float] | None = None,
    lowest: Sequence[PerDetector] = (),
) -> "Job":
    """Check all that does not depend on the trigger's time, so that a batch refuses it once."""
    detectors = [source.detector for source in sources]
    if settings.fit_psd and (psds or asds):
        given = option("psd" if psds else "asd")
        raise InputError(f"{option('fit_psd', True)} and {given} each give the PSD; drop one of them")
    curves = read_noise_curves(psds, asds, detectors)
    layout = (
        settings.models[0].layout(settings.band, [source.rate for source in sources]).with_lowest(lowest, detectors)
    )
    for detector, curve in curves.items():
        curve.psd(layout.of(detector).frequencies)  # Refuses NaN in the band.
    for model in settings.wanted:
        model.check(detectors)

    from .fitting.job import Job
    from .fitting.rule_cache import default_folder

    folder = Path(cache or default_folder()).expanduser().absolute()
    return Job(sources, settings, folder, curves, command, injection, lowest=lowest)


def paths_in(value: object) -> list[str | os.PathLike[str]]:
    """The files that are named anywhere within an argument."""
    if isinstance(value, str | os.PathLike):
        return [value] if os.path.isfile(os.path.expanduser(value)) else []
    if isinstance(value, Mapping):
        return paths_in(list(value.values()))
    return [path for item in value for path in paths_in(item)] if isinstance(value, list | tuple | set) else []


def _in_brief(value: object) -> str:
    """An option's value as it was written, with a series of numbers named by its type."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_in_brief(item)}" for key, item in value.items()) + "}"
    return f"<{type(value).__name__}>" if is_frequency_series(value) else repr(value)


def per_detector(value: object) -> list[PerDetector]:
    if value is None:
        return []
    if isinstance(value, Mapping):
        return [PerDetector(str(detector).upper(), item) for detector, item in value.items()]
    return [PerDetector(None, value)]
