"""Send estimates on as datagrams, for a game engine or a robot's controller."""

import itertools
import socket
import struct
from contextlib import suppress

from kinewave.base.errors import KinewaveError
from kinewave_clients.messages import STATE_CODES, Estimate, halted
from kinewave_clients.subscriber import Subscriber

_HEAD = struct.Struct("<4sIqBBB5x")
_LOST = 3


def datagram(number: int, estimate: Estimate, *, lost: bool = False) -> bytes:
    """Pack an estimate; if the service is lost, as one of no movement."""
    values = halted(estimate, "lost").value if lost else estimate.value
    state = _LOST if lost else STATE_CODES[estimate.state]
    head = _HEAD.pack(b"KWV1", number % 2**32, estimate.time_ns, state, len(values), estimate.target == "position")
    return head + struct.pack(f"<{len(values)}d", *values)


def relay(subscriber: Subscriber, host: str, port: int, timeout_s: float) -> None:
    """Run until interrupted. Datagrams can be lost, so a halt is repeated for as long as it lasts."""
    try:
        family, kind, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)[0]
    except OSError as error:
        raise KinewaveError(f"cannot send to {host}: {error.strerror}") from None
    last, numbers = None, itertools.count()
    with socket.socket(family, kind) as out:
        try:
            while True:
                estimate = subscriber.receive(timeout_s)
                if last := estimate or last:
                    with suppress(ConnectionError):  # Windows reports a receiver that is not listening yet.
                        out.sendto(datagram(next(numbers), last, lost=not estimate and last.state == "ok"), address)
        finally:
            if last:
                out.sendto(datagram(next(numbers), last, lost=True), address)
