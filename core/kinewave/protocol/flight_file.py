"""The flight recorder's file: a first line, then the journal's records, each framed so that damage shows."""

import struct
import zlib
from collections.abc import Iterator
from mmap import ACCESS_READ, mmap
from pathlib import Path

import msgpack

from kinewave.base.errors import KinewaveError, warn
from kinewave.base.mapped import release_all
from kinewave.protocol.journal import HEAD, Kind, Record, split_records

SUFFIX = ".kwr"
_NAME = b"kinewave-recording "
FIRST_LINE, _FORMAT_1 = _NAME + b"2\n", _NAME + b"1\n"
_RECORDS_RESIDENT = 20_000
_MARK = b"\xc1KW\xc1"
_FRAME = struct.Struct("<4sII")
"""The mark, a CRC-32 of all that follows it in the record, and the record's number."""
_CHECKED_FROM, _SMALLEST = 8, _FRAME.size + HEAD.size


def pack_record(number: int, kind: int, time_ns: int, body: bytes) -> bytes:
    """Return the bytes of a file's `number`th record, counting from 0."""
    checked = struct.pack("<I", number % 2**32) + HEAD.pack(len(body), kind, time_ns) + body
    return _MARK + struct.pack("<I", zlib.crc32(checked)) + checked


def _sound_records(content: mmap | bytes, at: int) -> Iterator[tuple[int, int, Record]]:
    """Yield each record whose checksum holds, after its number and where it ends."""
    while 0 <= (at := content.find(_MARK, at)) <= len(content) - _SMALLEST:
        _, checksum, number = _FRAME.unpack_from(content, at)
        length, kind, time_ns = HEAD.unpack_from(content, at + _FRAME.size)
        end = at + _SMALLEST + length
        if end <= len(content) and zlib.crc32(checked := content[at + _CHECKED_FROM : end]) == checksum:
            yield number, end, (kind, time_ns, checked[_SMALLEST - _CHECKED_FROM :])
            at = end
        else:
            at += 1


def _read_format_2(content: mmap, problems: list[str]) -> Iterator[Record]:
    """A `gap` change stands for whatever is lost, and gives the context of what follows."""
    expected = lost = kind = end = 0
    for number, end, record in _sound_records(content, 0):
        if (skipped := (number - expected) % 2**32) >= 2**31:
            problems.append("holds records twice or out of order, and those are left out")
            continue
        kind, time_ns, body = record
        if skipped:
            later = (one for _, _, one in _sound_records(content, end - _SMALLEST - len(body)))
            context: dict[str, object] = next((msgpack.unpackb(one[2]) for one in later if one[0] == Kind.CONTEXT), {})
            yield Kind.CONTROL, time_ns, msgpack.packb({"change": "gap", "damaged": True, **context})
        expected, lost = number + 1, lost + skipped
        if kind not in (Kind.CONTEXT, Kind.END):
            yield record
    if lost:
        problems.append(f"is damaged: {lost:,} record(s) are lost, and each gap starts a new segment")
    if kind != Kind.END:
        problems.append("is truncated: it has no end mark, so it was cut short or is still being written")
    elif end < len(content):
        problems.append(f"has {len(content) - end:,} bytes after its end mark, which are not read")


def _read_format_1(content: mmap, problems: list[str]) -> Iterator[Record]:
    end = len(_FORMAT_1)
    for record in split_records(content, end):
        end += HEAD.size + len(record[2])
        yield record
    if end < len(content):
        problems.append(f"is truncated: its last {len(content) - end:,} bytes are not a whole record")


def is_flight_file(path: Path) -> bool:
    """Tell a flight recording by its first bytes, whatever it is called; or by its name, in case they are damaged."""
    with path.open("rb") as file:
        return file.read(len(_NAME)) == _NAME or path.suffix.lower() == SUFFIX


def was_cut_short(path: Path) -> bool:
    """Tell whether a file that should have an end mark has none."""
    with path.open("rb") as file:
        if file.readline(64) == _FORMAT_1:
            return False
        file.seek(max(path.stat().st_size - _SMALLEST, 0))
        return not any(record[0] == Kind.END for _, _, record in _sound_records(file.read(), 0))


def read_records(path: Path, *, quiet: bool = False) -> Iterator[Record]:
    """Yield a file's sound records, and then warn of any that were not."""
    with path.open("rb") as file:
        first_line, problems = file.readline(64), list[str]()
        if first_line.removeprefix(_NAME).rstrip(b"\n").isdigit() and int(first_line.removeprefix(_NAME)) > 2:
            raise KinewaveError("its format is newer than this Kinewave")
        if not first_line:
            raise KinewaveError("it is empty")
        with mmap(file.fileno(), 0, access=ACCESS_READ) as content:
            if first_line not in (FIRST_LINE, _FORMAT_1):
                if not next(_sound_records(content, 0), None):
                    raise KinewaveError("it is not a flight recording")
                problems.append("has a damaged first line")
            records = (_read_format_1 if first_line == _FORMAT_1 else _read_format_2)(content, problems)
            for count, record in enumerate(records, 1):
                yield record
                if not count % _RECORDS_RESIDENT:
                    release_all(content)
    for problem in () if quiet else dict.fromkeys(problems):
        warn(f"{path.name} {problem}")
