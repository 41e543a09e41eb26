"""Write estimates as CSV."""

import csv
from collections.abc import Sequence
from pathlib import Path

from kinewave.base.arrays import Floats, Ints
from kinewave.base.atomic import replacing
from kinewave.base.clock import SECOND_NS, bin_centres_ns


def as_seconds(time_ns: int) -> str:
    """Write a time exactly, which a float cannot do on a Unix-time clock."""
    whole, part = divmod(abs(time_ns), SECOND_NS)
    return f"{'-' if time_ns < 0 else ''}{whole}.{f'{part:09d}'.rstrip('0') or '0'}"


def as_text(text: str) -> str:
    """Keep a user's text from becoming a spreadsheet formula."""
    return text if not text or text[0].isalnum() else f"'{text}"


def write_estimates(path: Path, outputs: Sequence[str], bins: Ints, bin_ns: int, values: Floats) -> None:
    """Write a header, then each bin's centre and values at full precision."""
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["time_s", *map(as_text, outputs)])
        centres_ns = bin_centres_ns(bins, bin_ns).tolist()
        writer.writerows([as_seconds(at), *row] for at, row in zip(centres_ns, values.tolist(), strict=True))
