"""Strain in GWF frames, through LAL's frame library: gwpy wraps the same one, and takes 3 s to import."""

import re
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import lal
import lalframe
from numpy.typing import NDArray

from ..errors import InputError, option
from .files import damaged, decode_once, open_bytes
from .masks import INJECTION_BITS, QUALITY_BITS, flags_from_mask
from .series import Flag, Piece, Series, load_pieces
from .strain_source import time_tolerance

_STRAIN = re.compile(r"STRAIN|:h_\d+Hz|Hrec_hoft|DER_DATA_H", re.IGNORECASE)
_MASKS = {"DQMASK": QUALITY_BITS, "INJMASK": INJECTION_BITS}
_CHECKED_VERSION = 8  # of the frame format, which all the observing runs' releases use
_HEADER_BYTES = 40
_CRC_BYTES = 4
_CHUNK = 2**22  # bytes held at once for the checksum
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_TYPES = ("REAL8", "REAL4", "INT4", "UINT4")


def read_frames(path: Path, channels: Collection[str]) -> list[Series]:
    """The channels that `channels` names or, if it names none, those that are named like strain."""
    _verify(path)
    with _open(path) as file:
        names = _channel_names(path)
        chosen = [name for name in names if name in channels] or list(filter(_STRAIN.search, names))
        if not chosen:
            raise InputError(
                f"{path} has no channel that is named like strain; "
                f"choose one with {option('channel')} (it begins with {', '.join(names[:5]) or 'none'})"
            )
        return [_series(path, file, name, names) for name in chosen]


def _verify(path: Path) -> None:
    """Check the file's own checksum. On a damaged frame LAL may hang, and its own check may crash.

    The last four bytes are POSIX cksum's CRC of the rest, which is zlib's with the bits in reverse order.
    """
    size = path.stat().st_size - _CRC_BYTES
    with open_bytes(path) as stream:
        header = stream.read(_HEADER_BYTES)
        if size < _HEADER_BYTES:
            raise damaged(path, "it ends within the frame's header")
        if header[5] != _CHECKED_VERSION or not header[39]:  # the format's version, and its kind of checksum
            return
        stream.seek(0)
        crc = 0xFFFFFFFF
        for done in range(0, size, _CHUNK):
            crc = zlib.crc32(stream.read(min(_CHUNK, size - done)).translate(_REVERSED_BITS), crc)
        crc = zlib.crc32(size.to_bytes(8, "little").rstrip(b"\0").translate(_REVERSED_BITS), crc)
        stored = int.from_bytes(stream.read(), "little" if header[12:14] == b"\x34\x12" else "big")
    if stored != int(f"{crc:032b}"[::-1], 2):
        raise damaged(path, "the frame's checksum is wrong")


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    level = lal.GetDebugLevel()
    lal.ClobberDebugLevel(0)  # or LAL prints a trace of its own before our one line
    try:
        yield lalframe.FrFileOpenURL(str(path))
    except RuntimeError as error:
        raise damaged(path, f"LAL cannot read the frame: {error}") from error
    finally:
        lal.ClobberDebugLevel(level)


def _channel_names(path: Path) -> list[str]:
    file = lalframe.FrameUFrFileOpen(str(path), "r")
    contents = lalframe.FrameUFrTOCRead(file)
    return [
        getattr(lalframe, f"FrameUFrTOCQuery{kind}Name")(contents, i)
        for kind in ("Proc", "Adc", "Sim")
        for i in range(getattr(lalframe, f"FrameUFrTOCQuery{kind}N")(contents))
    ]


def _bit_names(path: Path, name: str) -> dict[int, str]:
    """GWOSC lists a mask's bits in place of its unit, as in "0:DATA 1:CBC_CAT1"."""
    file = lalframe.FrameUFrFileOpen(str(path), "r")
    channel = lalframe.FrameUFrChanRead(file, name, 0)
    unit = lalframe.FrameUFrChanVectorQueryUnitY(channel) or ""
    return {int(bit): label for bit, label in re.findall(r"(\d+):(\w+)", unit)}


def _read(path: Path, file: Any, name: str, position: int) -> Any:
    # To ask LAL for a channel's type, length or start takes as long as to read it: seconds, in a long frame.
    for kind in _TYPES:
        with suppress(RuntimeError):
            return getattr(lalframe, f"FrFileRead{kind}TimeSeries")(file, name, position)
    raise InputError(f"{path}: channel {name} cannot be read as real numbers; choose another with {option('channel')}")


def _decompress(path: Path, name: str, position: int) -> Any:
    with _open(path) as file:
        return _read(path, file, name, position)


def _load(path: Path, name: str, position: int, start: float, size: int, first: int, stop: int) -> NDArray:
    """Samples of one frame, which should have `size` of them from GPS `start`."""
    frame = decode_once(_decompress, path, name, position)
    if frame.data.length != size or abs(float(frame.epoch) - start) > time_tolerance(1 / frame.deltaT):
        raise InputError(
            f"{path} has uneven sampling: frame {position + 1} is off the first one's grid; "
            "save the stretch that you need as one series"
        )
    return frame.data.data[first:stop]


def _series(path: Path, file: Any, name: str, names: list[str]) -> Series:
    positions = range(lalframe.FrFileQueryNFrame(file))
    head = decode_once(_decompress, path, name, 0)
    start, step = head.epoch, head.deltaT
    pieces = [Piece(0, head.data.length, partial(_load, path, name, 0, float(start), head.data.length))]
    for position in positions[1:]:
        first = round(float(lalframe.FrFileQueryGTime(lal.LIGOTimeGPS(0), file, position) - start) / step)
        size = round(lalframe.FrFileQueryDt(file, position) / step)
        load = partial(_load, path, name, position, float(start) + first * step, size)
        pieces.append(Piece(first, first + size, load))
    flags: list[Flag] = []
    for suffix, usual_bits in _MASKS.items():
        mask_name = name.removesuffix("STRAIN") + suffix
        if mask_name not in names:
            continue
        own_bits = _bit_names(path, mask_name)
        for position in positions:
            mask = _read(path, file, mask_name, position)
            offset = float(mask.epoch - start)
            flags += flags_from_mask(mask.data.data, own_bits, usual_bits, float(start), offset, mask.deltaT)
    return Series(
        channel=name,
        size=max(piece.stop for piece in pieces),
        load=partial(load_pieces, pieces),
        detector=name[:2] if re.match(r"[A-Z]\d:", name) else None,
        start=float(start),
        rate=1 / step,
        flags=tuple(flags),
    )
