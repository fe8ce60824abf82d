"""skymap.fits: a multi-order HEALPix map, with the header of the maps in GraceDB."""

import io
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING

import lal

import roq_burst as rb

from ..inference.sky_map import SkyMap
from .output import CREATOR, FORMAT_VERSION

if TYPE_CHECKING:
    from ..result import Result

MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)


def utc(gps: float) -> datetime:
    year, month, day, hour, minute, second, *_ = lal.GPSToUTC(int(gps))
    # The seconds are added, since a leap second's 60 is not a valid field.
    return datetime(year, month, day, hour, minute, tzinfo=UTC) + timedelta(seconds=second + gps % 1)


def sky_map_fits(sky_map: SkyMap, result: "Result") -> bytes:
    from astropy.io import fits  # Slow to import, and a run without wavelets has no need of it.

    summary = result.wavelets
    assert summary is not None
    against_noise, against_glitches = summary.log_bayes, summary.log_bayes_coherent
    if summary.left_out and summary.log_bayes_without is not None:
        against_noise, against_glitches = summary.log_bayes_without, summary.log_bayes_coherent_without
    when = utc(result.gps)
    columns = [
        fits.Column("UNIQ", "K", array=sky_map.uniq),
        fits.Column("PROBDENSITY", "D", unit="sr-1", array=sky_map.density),
    ]
    table = fits.BinTableHDU.from_columns(columns)
    cards = [
        ("PIXTYPE", "HEALPIX", "HEALPix pixels"),
        ("ORDERING", "NUNIQ", "Each pixel has its order in its number"),
        ("COORDSYS", "C", "Equatorial"),
        ("MOCORDER", (int(sky_map.uniq.max()).bit_length() - 3) // 2, "The finest order"),
        ("INDXSCHM", "EXPLICIT", "UNIQ numbers the pixels"),
        ("OBJECT", f"GPS {result.gps}", "The trigger"),
        ("INSTRUME", ",".join(name for name in summary.detectors if name != summary.left_out), "Detectors used"),
        ("DATE-OBS", when.strftime("%Y-%m-%dT%H:%M:%S.%f"), "UTC of the trigger"),
        ("MJD-OBS", (when - MJD_ZERO) / timedelta(days=1), "The same as a modified Julian date"),
        ("DATE", datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%f"), "UTC at which this was written"),
        ("CREATOR", CREATOR, "The program"),
        ("ORIGIN", "roq-burst", "The package"),
        ("VCSVERS", f"roq-burst {rb.__version__}", "Its version"),
        ("LOGBSN", against_noise, "ln B, signal against noise"),
        ("VERDICT", result.verdict, "As in result.json"),
        ("TRUSTED", summary.sky_is_trusted, "False unless a signal may explain the data"),
        ("FORMATV", FORMAT_VERSION, "The version of this layout"),
    ]
    if against_glitches is not None:
        cards.append(("LOGBCI", against_glitches, "ln B, signal against glitches"))
    table.header.extend(cards)
    primary = fits.PrimaryHDU(header=fits.Header([("CREATOR", CREATOR)]))
    buffer = io.BytesIO()
    fits.HDUList([primary, table]).writeto(buffer)
    return buffer.getvalue()


def read_sky_map(content: bytes) -> SkyMap:
    from astropy.io import fits

    table = fits.getdata(io.BytesIO(content), 1)
    return SkyMap(table["UNIQ"].astype(int), table["PROBDENSITY"].astype(float))
