"""The engine's two sockets."""

import copy
import errno

import zmq
from zmq.auth.thread import ThreadAuthenticator
from zmq.utils.monitor import recv_monitor_message

from kinewave.base.errors import KinewaveError
from kinewave.protocol.keys import SERVICE, load_key
from kinewave.protocol.wire import MAX_MESSAGE_BYTES
from kinewave_service.settings import Settings

TICK_MS = 2
"""The longest that the engine waits for a message before it looks at its clock and its commands."""
_SEND_QUEUE = 50_000
_RECEIVE_QUEUE = 100
_DISCONNECT_BYTES = 8 * MAX_MESSAGE_BYTES
"""A frame over the limit gets an error. One this large is not even read: libzmq drops the connection."""


class Sockets:
    """A bound ROUTER and PUB, secured if the settings have keys."""

    def __init__(self, settings: Settings) -> None:
        self.context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self.ingest, self.publish = self.context.socket(zmq.ROUTER), self.context.socket(zmq.PUB)
        self.ingest.router_mandatory = self.ingest.router_handover = True
        self.ingest.rcvhwm, self.ingest.rcvtimeo, self.ingest.maxmsgsize = _RECEIVE_QUEUE, TICK_MS, _DISCONNECT_BYTES
        self.publish.maxmsgsize = 1024
        self._monitor = self.context.socket(zmq.PAIR)
        self._monitor.rcvhwm = 0  # A full monitor would block libzmq's I/O thread.
        self.ingest.monitor("inproc://connections", zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
        self._monitor.connect("inproc://connections")
        self._connections = 0
        self._authenticator: ThreadAuthenticator | None = None
        if settings.keys:
            pair = load_key(settings.keys, SERVICE, secret=True)
            self._authenticator = ThreadAuthenticator(self.context)
            self._authenticator.start()
            self._authenticator.configure_curve("*", settings.keys)
        for socket, flag, address in (
            (self.ingest, "--ingest", settings.ingest),
            (self.publish, "--publish", settings.publish),
        ):
            socket.sndhwm, socket.linger, socket.tcp_keepalive, socket.ipv6 = _SEND_QUEUE, 200, 1, "[" in address
            if settings.keys:
                socket.curve_publickey, socket.curve_secretkey = pair
                socket.curve_server = True
            try:
                socket.bind(address.replace("//localhost:", "//127.0.0.1:"))
            except zmq.ZMQError as error:
                cause = (
                    "the port is already in use" if error.errno == errno.EADDRINUSE else zmq.strerror(error.errno or 0)
                )
                raise KinewaveError(f"cannot bind {flag} {address}: {cause}") from None

    def addresses(self) -> dict[str, str]:
        """Return where they are bound, with any free port filled in."""
        return {name: getattr(self, name).last_endpoint.decode() for name in ("ingest", "publish")}

    def unconnected(self) -> "Sockets":
        """Return a stand-in whose messages go nowhere."""
        twin = copy.copy(self)
        twin.ingest = twin.publish = self.context.socket(zmq.PUB)
        return twin

    def connections(self) -> int:
        """Count the open connections to the ingest socket."""
        while self._monitor.poll(0):
            self._connections += 1 if recv_monitor_message(self._monitor)["event"] == zmq.EVENT_ACCEPTED else -1
        return self._connections

    def close(self) -> None:
        """Give queued messages a moment to leave, and free the ports."""
        if self._authenticator:
            self._authenticator.stop()
        self.ingest.disable_monitor()
        self.context.destroy()
