"""The recent past of a stream, for a model that may take over."""

from collections import deque

from kinewave.base.clock import MILLISECOND_NS, RESET_NS
from kinewave.protocol.wire import Batch

_KEPT_NS = 3000 * MILLISECOND_NS
"""The longest window that training uses, and time to settle."""
_KEPT_BYTES = 8 * 2**20
_BATCH_OVERHEAD_BYTES = 1024


def _size(batch: Batch) -> int:
    return (
        len(batch.times)
        + len(batch.payload)
        + len(batch.binned.values if batch.binned else b"")
        + _BATCH_OVERHEAD_BYTES
    )


class History:
    """The latest batches, oldest first."""

    def __init__(self) -> None:
        self.batches: deque[Batch] = deque()
        self._bytes = 0

    def add(self, batch: Batch) -> None:
        """Keep a batch, and let go of those that are now too old or too many."""
        batches = self.batches
        batches.append(batch)
        self._bytes += _size(batch)
        while len(batches) > 1 and (
            not -RESET_NS <= batch.until_ns - batches[0].until_ns <= _KEPT_NS or self._bytes > _KEPT_BYTES
        ):
            oldest = batches.popleft()
            self._bytes -= _size(oldest)

    def clear(self) -> None:
        """Forget them all."""
        self.batches.clear()
        self._bytes = 0
