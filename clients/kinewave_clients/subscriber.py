"""The client for whatever acts on estimates: a display, a game, a robot."""

import math
import threading
import time
from collections import deque
from os import PathLike
from typing import Self

import msgpack
import zmq

from kinewave.base.errors import KinewaveError
from kinewave.protocol.keys import connect
from kinewave.protocol.wire import DEFAULT_PUBLISH, TOPIC, Message
from kinewave_clients.messages import Estimate, estimate_of

_KEPT_ESTIMATES = 100_000
_POLL_MS = 50
_OLDEST_S = 0.15
_DRIFT = 0.1
"""How fast the quickest transit is forgotten, so that a step of either clock is got over."""


class Subscriber:
    """Receives published estimates, and reconnects by itself.

    It never hands over old motion: a reader that falls behind a real-time stream skips to the newest estimate, and a
    Stop discards any motion that is still unread. `every_bin` turns that off, for a logger. `newest_only` always
    skips. A thread keeps the socket drained, because ZeroMQ's own queues keep the oldest messages, not the newest.
    """

    def __init__(
        self,
        address: str = DEFAULT_PUBLISH,
        *,
        newest_only: bool = False,
        every_bin: bool = False,
        keys: str | PathLike[str] | None = None,
    ) -> None:
        if newest_only and every_bin:
            raise KinewaveError("give newest_only or every_bin, not both")
        self._socket: zmq.SyncSocket = zmq.SyncContext.instance().socket(zmq.SUB)
        self._socket.set(zmq.LINGER, 0)
        self._socket.set(zmq.RCVTIMEO, _POLL_MS)
        self._socket.subscribe(TOPIC)
        try:
            connect(self._socket, address, keys)
        except KinewaveError:
            self._socket.close()
            raise
        self._queue: deque[tuple[float, Estimate]] = deque(maxlen=1 if newest_only else _KEPT_ESTIMATES)
        """Each with the moment, on this machine's monotonic clock, at which it was sent."""
        self._every_bin, self._real_time, self._moving = every_bin, False, False
        self._transit_s, self._heard_s = math.inf, 0.0
        self.skipped = 0
        """How many estimates were discarded because they were too old, or a Stop had overtaken them."""
        self._arrived = threading.Condition()
        self._closing = False
        self._thread = threading.Thread(target=self._drain, daemon=True)
        self._thread.start()

    def _drain(self) -> None:
        with self._socket:
            while not self._closing:
                try:
                    frame = self._socket.recv_multipart()[-1]
                except zmq.Again:
                    continue
                with self._arrived:
                    self._take(msgpack.unpackb(frame))
                    self._arrived.notify()

    def _take(self, message: Message) -> None:
        """The two machines' clocks may differ, so an estimate's age is counted from the quickest transit seen."""
        now_s, estimate = time.monotonic(), estimate_of(message)
        transit_s = now_s - estimate.sent_ns / 1e9 if estimate.sent_ns else self._transit_s
        self._transit_s = min(self._transit_s + _DRIFT * min(now_s - self._heard_s, 1.0), transit_s)
        self._heard_s, self._real_time = now_s, message.get("real_time", False)
        if estimate.state == "stopped" and self._moving and not self._every_bin:
            self.skipped += len(self._queue)
            self._queue.clear()
        self._moving = estimate.state != "stopped"
        self._queue.append((now_s - (transit_s - self._transit_s if estimate.sent_ns else 0.0), estimate))

    def _has_next(self) -> bool:
        """Skip what is too old, and tell whether anything is left."""
        queue, oldest_s = self._queue, time.monotonic() - _OLDEST_S
        if queue and self._real_time and not self._every_bin and queue[0][0] < oldest_s:
            sent_s, newest = last = queue[-1]
            kept = [last] if sent_s >= oldest_s or newest.state != "ok" else []
            self.skipped += len(queue) - len(kept)
            queue.clear()
            queue.extend(kept)
        return bool(queue)

    def receive(self, timeout_s: float = 1.0) -> Estimate | None:
        """Return the next estimate. None means that none came in time, so whatever moves should stop."""
        with self._arrived:
            if not self._arrived.wait_for(self._has_next, timeout_s):
                return None
            return self._queue.popleft()[1]

    def close(self) -> None:
        """Disconnect."""
        self._closing = True
        self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
