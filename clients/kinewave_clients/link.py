"""A rig's connection: it sends maps, sorts what comes back, and says hello again when it must."""

import secrets
import time
from collections import deque
from collections.abc import Callable
from os import PathLike

import msgpack
import zmq
from zmq.utils.monitor import recv_monitor_message

from kinewave.base.errors import KinewaveError, warn
from kinewave.protocol.keys import connect
from kinewave.protocol.wire import Message, RefusalError
from kinewave_clients.messages import Estimate, Welcome, estimate_of, welcome_of

_KEPT_ESTIMATES = 100_000
_KEPT_REFUSALS = 100
_HELLO_RETRY_S, _LOOK_S = 0.5, 0.25


class AwayError(KinewaveError):
    """The service does not answer."""


class Link:
    """A DEALER socket. While the service is away, what is sent is dropped and counted, never queued."""

    def __init__(self, address: str, keys: str | PathLike[str] | None, timeout_s: float) -> None:
        self.address, self.timeout_s = address, timeout_s
        self.estimates: deque[Estimate] = deque(maxlen=_KEPT_ESTIMATES)
        self.welcome: Welcome | None = None
        self.seq = self.dropped = self.reconnections = 0
        self._refusals: deque[RefusalError] = deque(maxlen=_KEPT_REFUSALS)
        self._hello: Message = {}
        self._lost = self._connected = False
        self._syncs_asked = self._syncs_answered = self._disconnections = 0
        self._greeted_at = 0.0
        self._pack = msgpack.Packer().pack
        self._socket: zmq.SyncSocket = zmq.SyncContext.instance().socket(zmq.DEALER)
        # A routing id of its own lets a stream outlive a broken TCP connection.
        self._socket.routing_id = b"rig-" + secrets.token_hex(8).encode()
        self._socket.immediate, self._socket.linger, self._socket.sndhwm = True, 1000, 100
        self._monitor = self._socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED)
        try:
            connect(self._socket, address, keys)
        except KinewaveError:
            self.close()
            raise

    def begin(self, hello: Message) -> Welcome:
        """Start a stream, and wait for the service to accept it."""
        self._hello = {key: value for key, value in hello.items() if key not in ("resume", "learned", "takeover")}
        before, self.welcome, self._lost, self.seq = self.welcome, None, False, 0
        try:
            if not self._socket.poll(round(1000 * self.timeout_s), zmq.POLLOUT):
                raise AwayError(f"no service answers at {self.address}: is it running, and with the same keys?")
            self._transmit(self._pack(hello))
            self._wait_for(lambda: self.welcome is not None, "welcome")
        finally:
            self.welcome = self.welcome or before
        assert self.welcome
        return self.welcome

    def send(self, message: Message) -> bool:
        """Send a map, giving an `events` message its `seq`. Return False if the service is away."""
        self.read(0)
        if self._lost:
            self._greet()
        elif message["type"] == "events":
            message["seq"] = self.seq
            self.seq += 1
        # Nothing follows a hello until it is welcomed: an engine that is warming up would decode it seconds late.
        sent = not self._lost and self._transmit(self._pack(message))
        self.dropped += not sent
        self.raise_refusal()
        return sent

    def sync(self) -> bool:
        """Wait until the service has dealt with everything sent so far. Return False if the stream is lost."""
        self._syncs_asked += 1  # A refusal can end the wait, and its answer must not pass for the next one's.
        self.send({"type": "sync", "id": self._syncs_asked})
        self._wait_for(lambda: self._lost or self._syncs_answered == self._syncs_asked, "answer")
        return self._syncs_answered == self._syncs_asked

    def read(self, timeout_s: float) -> bool:
        """Take in whatever has come, waiting this long for the first of it."""
        came = False
        while self._socket.poll(0 if came else max(round(1000 * timeout_s), 0)):
            came = True
            message = msgpack.unpackb(self._socket.recv())
            if message["type"] == "estimate":
                self.estimates.append(estimate_of(message))
            elif message["type"] == "welcome" and message.get("update"):
                self.welcome = self.welcome and welcome_of(message)
            elif message["type"] == "welcome":
                self._is_connected()  # Earlier breaks are over.
                self.reconnections += self._lost
                self.welcome, self._lost = welcome_of(message), False
            elif message["type"] == "synced":
                self._syncs_answered = message["id"]
            elif message["type"] == "error" and message["code"] == "no_stream":
                self.dropped += 1
                if self.welcome:  # Otherwise a new stream has been asked for already.
                    self._lose()
            elif message["type"] == "error":
                self._refusals.append(RefusalError(message["code"], message["message"], message["seq"]))
        return came

    def raise_refusal(self) -> None:
        """Raise the oldest refusal that the caller has not been told of."""
        if self._refusals:
            raise self._refusals.popleft()

    def close(self) -> None:
        """Disconnect."""
        if not self._socket.closed:
            self._socket.disable_monitor()
            self._monitor.close()
            self._socket.close()

    def _is_connected(self) -> bool:
        while self._monitor.poll(0):
            self._connected = recv_monitor_message(self._monitor)["event"] != zmq.EVENT_DISCONNECTED
            self._disconnections += not self._connected
        return self._connected

    def _wait_for(self, done: Callable[[], bool], what: str) -> None:
        give_up = time.monotonic() + self.timeout_s
        while not done():
            if self.read(min(_LOOK_S, self.timeout_s)):
                give_up = time.monotonic() + self.timeout_s
            elif time.monotonic() > give_up:
                raise AwayError(f"the service at {self.address} sent no {what} within {self.timeout_s:g} s")
            elif self.welcome:
                before = self._disconnections
                if not self._is_connected() or self._disconnections > before:  # What was asked may have gone with it.
                    self._lose()
            self.raise_refusal()

    def _lose(self) -> None:
        if not self._lost:
            self._lost, self._greeted_at = True, 0.0
            warn(f"the stream to {self.address} was lost; messages are dropped until a new one begins")

    def _greet(self) -> None:
        if time.monotonic() > self._greeted_at + _HELLO_RETRY_S and self._transmit(self._pack(self._hello)):
            self._greeted_at, self.seq = time.monotonic(), 0

    def _transmit(self, frame: bytes) -> bool:
        """Send, waiting for a service that is behind but not for one that is gone."""
        give_up = None
        while True:
            try:
                self._socket.send(frame, zmq.DONTWAIT)
            except zmq.Again:
                if not self._is_connected():
                    self._lose()
                    return False
                give_up = give_up or time.monotonic() + self.timeout_s
                if time.monotonic() > give_up:
                    raise AwayError(
                        f"the service at {self.address} has taken nothing for {self.timeout_s:g} s"
                    ) from None
                self._socket.poll(10, zmq.POLLOUT)
            else:
                return True
