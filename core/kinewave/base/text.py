"""Text files as editors and spreadsheets save them."""

import codecs
from io import TextIOWrapper
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_BYTES = 65536


def _encoding(start: bytes) -> str:
    """Only names and titles can depend on the code page, and a garbled unit is refused, so Windows-1252 is safe."""
    if marked := next((name for mark, name in _MARKS if start.startswith(mark)), None):
        return marked
    if start[:200].count(0) > len(start[:200]) // 4:
        return "utf-16-be" if start[:200:2].count(0) > start[1:200:2].count(0) else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def open_text(path: Path) -> TextIOWrapper:
    """Open a file in whatever encoding it has, with any kind of line ending."""
    with path.open("rb") as file:
        encoding = _encoding(file.read(_SAMPLE_BYTES))
    return path.open(encoding=encoding, errors="replace")


def read_text(path: Path) -> str:
    """Return the whole of such a file."""
    with open_text(path) as file:
        return file.read()
