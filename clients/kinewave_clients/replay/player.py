"""Send messages on a schedule, and collect the estimates with their round trips."""

import time
from array import array
from dataclasses import dataclass

import numpy as np

from kinewave.base.arrays import Floats
from kinewave.base.errors import KinewaveError
from kinewave.protocol.wire import Message
from kinewave_clients.link import Link
from kinewave_clients.replay.log import EstimateLog

_IN_FLIGHT = 64
"""Flat out, this many messages may await their estimates, so that no queue grows."""


@dataclass(frozen=True)
class Played:
    """What came back."""

    estimates: EstimateLog
    round_trips_us: Floats
    seconds: float


class Player:
    """Plays at `speed` times real time; None is flat out."""

    def __init__(self, link: Link, speed: float | None) -> None:
        self._link, self._speed = link, speed
        self._estimates, self._round_trips_ns = EstimateLog(), array("q")
        self._sent_ns: dict[int, int] = {}
        """When each awaited bin's closing message was sent, by the bin's end."""
        self._began = time.perf_counter()
        self._origin: float | None = None

    def begin(self, hello: Message) -> None:
        """Start a stream, and a new schedule with it."""
        if self._origin is not None:
            self.sync()
        self._link.begin(hello)
        self._origin = None

    def send(self, message: Message, at_s: float, closes_ns: int | None = None) -> None:
        """Send a message when it is due. `closes_ns` is the end of the last bin that it closes."""
        link = self._link
        if self._origin is None:
            self._origin = time.perf_counter() - at_s / (self._speed or 1.0)
        if self._speed:
            while (wait_s := self._origin + at_s / self._speed - time.perf_counter()) > 0:
                if self._sent_ns and wait_s > 0.001:
                    self._collect(wait_s - 0.0005)
                else:
                    time.sleep(wait_s)
        while len(self._sent_ns) >= _IN_FLIGHT:
            if not self._collect(0.5):
                self.sync()
        if closes_ns is not None:
            self._sent_ns[closes_ns] = time.perf_counter_ns()
        self._insist(link.send(message))
        self._take()

    def _insist(self, delivered: bool) -> None:
        if not delivered or self._link.reconnections:
            raise KinewaveError(f"the service at {self._link.address} went away during the replay")

    def _collect(self, timeout_s: float) -> bool:
        came = self._link.read(timeout_s)
        self._take()
        self._link.raise_refusal()
        return came

    def _take(self) -> None:
        now_ns, arrived = time.perf_counter_ns(), self._link.estimates
        while arrived:
            if (estimate := arrived.popleft()).bin is not None:
                self._estimates.add(estimate)
                if sent_ns := self._sent_ns.pop(estimate.time_ns, None):
                    self._round_trips_ns.append(now_ns - sent_ns)

    def sync(self) -> None:
        """Wait until the service has dealt with everything."""
        self._insist(self._link.sync())
        self._take()
        self._sent_ns.clear()

    def finish(self) -> Played:
        """Wait for the last estimates."""
        self.sync()
        return Played(self._estimates, np.array(self._round_trips_ns) / 1000, time.perf_counter() - self._began)
