"""Log to standard error without ever waiting for it: nobody may be reading."""

import logging
import os
import queue
import sys
import threading
from contextlib import suppress

_KEPT_LINES = 1000
_LAST_WORDS_S = 0.5


class _Handler(logging.Handler):
    """Hands lines to a thread, and drops them while that is far behind."""

    def __init__(self) -> None:
        super().__init__()
        self._lines: queue.Queue[str | None] = queue.Queue(_KEPT_LINES)
        self._writer = threading.Thread(target=self._write, daemon=True)
        self._writer.start()

    def _write(self) -> None:
        while (line := self._lines.get()) is not None:
            with suppress(OSError):  # Not through sys.stderr, whose lock would then keep Python from exiting.
                os.write(sys.stderr.fileno(), f"{line}\n".encode(errors="replace"))

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(queue.Full):
            self._lines.put_nowait(self.format(record))

    def close(self) -> None:
        with suppress(queue.Full):
            self._lines.put_nowait(None)
        self._writer.join(_LAST_WORDS_S)
        super().close()


def start_logging(level: str) -> None:
    """Log Kinewave's messages from this level up, and other libraries' warnings."""
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s", handlers=[_Handler()])
    logging.captureWarnings(True)
    logging.getLogger("kinewave").setLevel(level.upper())
