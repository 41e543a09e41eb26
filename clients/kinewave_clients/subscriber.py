"""The client for whatever acts on estimates: a display, a game, a robot."""

import threading
from collections import deque
from os import PathLike
from typing import Self

import msgpack
import zmq

from kinewave.base.errors import KinewaveError
from kinewave.protocol.keys import connect
from kinewave.protocol.wire import DEFAULT_PUBLISH, TOPIC
from kinewave_clients.messages import Estimate, estimate_of

_KEPT_ESTIMATES = 100_000
_POLL_MS = 50


class Subscriber:
    """Receives published estimates, and reconnects by itself.

    With `newest_only`, a slow reader skips to the latest estimate instead of falling behind. A thread
    keeps the socket drained, because ZeroMQ's own queues keep the oldest messages, not the newest.
    """

    def __init__(
        self, address: str = DEFAULT_PUBLISH, *, newest_only: bool = False, keys: str | PathLike[str] | None = None
    ) -> None:
        self._socket: zmq.SyncSocket = zmq.SyncContext.instance().socket(zmq.SUB)
        self._socket.set(zmq.LINGER, 0)
        self._socket.set(zmq.RCVTIMEO, _POLL_MS)
        self._socket.subscribe(TOPIC)
        try:
            connect(self._socket, address, keys)
        except KinewaveError:
            self._socket.close()
            raise
        self._frames: deque[bytes] = deque(maxlen=1 if newest_only else _KEPT_ESTIMATES)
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
                    self._frames.append(frame)
                    self._arrived.notify()

    def receive(self, timeout_s: float = 1.0) -> Estimate | None:
        """Return the next estimate. None means that none came in time, so whatever moves should stop."""
        with self._arrived:
            if not self._arrived.wait_for(lambda: self._frames, timeout_s):
                return None
            frame = self._frames.popleft()
        return estimate_of(msgpack.unpackb(frame))

    def close(self) -> None:
        """Disconnect."""
        self._closing = True
        self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
