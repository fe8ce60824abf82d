"""skymap.fits: a multi-order HEALPix map, with the header of the maps in GraceDB.

astropy and LAL are slow to import, and most who import this module want only the file's name.
"""

import io
import math
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING

from ..fitting.records import CREATOR, FORMAT_VERSION

if TYPE_CHECKING:
    from ..result import Result
    from .sky_distance import Distances
    from .sky_map import SkyMap

SKY_MAP = "skymap.fits"
MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)


def utc(gps: float) -> datetime:
    import lal

    year, month, day, hour, minute, second, *_ = lal.GPSToUTC(int(gps))
    # The seconds are added, since a leap second's 60 is not a valid field.
    return datetime(year, month, day, hour, minute, tzinfo=UTC) + timedelta(seconds=second + gps % 1)


def sky_map_fits(sky_map: "SkyMap", result: "Result", distances: "Distances | None" = None) -> bytes:
    from astropy.io import fits

    when = utc(result.gps)
    columns = [
        fits.Column("UNIQ", "K", array=sky_map.uniq),
        fits.Column("PROBDENSITY", "D", unit="sr-1", array=sky_map.density),
    ]
    if distances:
        along = (
            ("DISTMU", "Mpc", distances.mu),
            ("DISTSIGMA", "Mpc", distances.sigma),
            ("DISTNORM", "Mpc-2", distances.norm),
        )
        columns += [fits.Column(name, "D", unit=unit, array=array) for name, unit, array in along]
    table = fits.BinTableHDU.from_columns(columns)
    cards = [
        ("PIXTYPE", "HEALPIX", "HEALPix pixels"),
        ("ORDERING", "NUNIQ", "Each pixel has its order in its number"),
        ("COORDSYS", "C", "Equatorial"),
        ("MOCORDER", (int(sky_map.uniq.max()).bit_length() - 3) // 2, "The finest order"),
        ("INDXSCHM", "EXPLICIT", "UNIQ numbers the pixels"),
        ("OBJECT", f"GPS {result.gps}", "The trigger"),
        ("INSTRUME", ",".join(result.detectors), "Detectors used"),
        ("DATE-OBS", when.strftime("%Y-%m-%dT%H:%M:%S.%f"), "UTC of the trigger"),
        ("MJD-OBS", (when - MJD_ZERO) / timedelta(days=1), "The same as a modified Julian date"),
        ("DATE", datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%f"), "UTC at which this was written"),
        ("CREATOR", CREATOR, "The program"),
        ("ORIGIN", "roq-burst", "The package"),
        ("VCSVERS", f"roq-burst {result.versions['roq_burst']}", "Its version"),
        ("VERDICT", result.verdict, "As in result.json"),
        ("TRUSTED", result.sky_is_trusted, "False unless a signal may explain the data"),
        ("FORMATV", FORMAT_VERSION, "The version of this layout"),
    ]
    for key, log_bayes, rival in (
        ("LOGBSN", result.log_bayes, "noise"),
        ("LOGBCI", result.log_bayes_coherent, "glitches"),
    ):
        if log_bayes is not None and math.isfinite(log_bayes):  # FITS has no NaN in a header.
            cards.append((key, log_bayes, f"ln B, signal against {rival}"))
    if distances:
        cards += [("DISTMEAN", distances.mean, "Mean distance (Mpc)"), ("DISTSTD", distances.std, "Its spread (Mpc)")]
    table.header.extend(cards)
    primary = fits.PrimaryHDU(header=fits.Header([("CREATOR", CREATOR)]))
    buffer = io.BytesIO()
    fits.HDUList([primary, table]).writeto(buffer)
    return buffer.getvalue()


def read_sky_map(content: bytes) -> "SkyMap":
    from astropy.io import fits

    from .sky_map import SkyMap

    table = fits.getdata(io.BytesIO(content), 1)
    return SkyMap(table["UNIQ"].astype(int), table["PROBDENSITY"].astype(float))
