"""The client for a rig. It needs only NumPy, pyzmq and msgpack."""

import time
from dataclasses import replace
from os import PathLike
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from kinewave.base.errors import KinewaveError
from kinewave.protocol.packing import binned_column, event_columns, integer_column
from kinewave.protocol.wire import DEFAULT_INGEST, TOO_OLD, Hello, Message, RefusalError
from kinewave.recording.binned import BinnedLayout
from kinewave.recording.layout import FLOAT32_SNIPPETS, INT16_SNIPPETS, Layout
from kinewave_clients.link import Link
from kinewave_clients.messages import Estimate, Welcome

__all__ = ["BinnedLayout", "Layout", "RefusalError", "Rig"]


class Rig:
    """Streams events to a service, and receives their estimates.

    A message that the service refuses raises `RefusalError` from a later call. If the service goes away,
    the rig warns, drops what it is given, and starts a new stream by itself when the service is back.
    Use it from one thread at a time.
    """

    def __init__(
        self,
        address: str = DEFAULT_INGEST,
        *,
        waveform: Layout | None = None,
        dtype: Literal["int16", "float32"] = "int16",
        binned: BinnedLayout | None = None,
        name: str = "",
        echo: bool = True,
        takeover: bool = False,
        keys: str | PathLike[str] | None = None,
        timeout_s: float = 10.0,
    ) -> None:
        """Connect and start a stream, with the layouts of any snippets and binned values."""
        self._hello = Hello(name, echo, takeover, updates=True)
        self._until_ns: int | None = None
        self._link = Link(address, keys, timeout_s)
        try:
            self.declare(waveform, dtype, binned=binned)
        except BaseException:
            self.close()
            raise

    def declare(
        self,
        waveform: Layout | None,
        dtype: Literal["int16", "float32"] = "int16",
        *,
        binned: BinnedLayout | None = None,
        detector: str | None = None,
    ) -> Welcome:
        """Start a new stream, with other snippets or binned values. `detector` is for Kinewave's own bridges."""
        if dtype not in ("int16", "float32"):
            raise KinewaveError(f'dtype must be "int16" or "float32", not {dtype!r}')
        layout = waveform and Layout(int(waveform.samples), int(waveform.wires), float(waveform.hz))
        self._hello = replace(self._hello, layout=layout, kind=INT16_SNIPPETS if dtype == "int16" else FLOAT32_SNIPPETS)
        binned = binned and BinnedLayout(
            tuple(map(int, binned.channels)), tuple(binned.names), binned.bin_ns and int(binned.bin_ns)
        )
        self._hello = replace(self._hello, binned=binned, detector=detector)
        return self.restart()

    @property
    def welcome(self) -> Welcome:
        """What the present model needs and gives, as far as the service has been heard."""
        assert self._link.welcome
        return self._link.welcome

    @property
    def dropped(self) -> int:
        """How many messages were lost while the service was away."""
        return self._link.dropped

    def send(
        self,
        time_ns: ArrayLike,
        channel: ArrayLike,
        until_ns: int,
        *,
        waveform: ArrayLike | None = None,
        features: ArrayLike | None = None,
        binned: ArrayLike | None = None,
    ) -> bool:
        """Send events, perhaps none, and promise that none earlier than `until_ns` will follow.

        `binned` has a row for each bin that this closes. Return False if the service is away.
        """
        times, channels = event_columns(time_ns, channel)
        if not isinstance(until_ns, int | np.integer) or not -(2**63) <= int(until_ns) < 2**63:
            raise KinewaveError("until_ns must be an int64 of nanoseconds")
        message: Message = {"type": "events", "until_ns": int(until_ns), "time_ns": times, "channel": channels}
        if waveform is not None and self._hello.kind == INT16_SNIPPETS:
            message["waveform"] = integer_column(waveform, "<i2", 'waveform, unless dtype is "float32",')
        elif waveform is not None:
            message["waveform"] = np.asarray(waveform, "<f4").tobytes()
        if features is not None:
            message["features"] = np.asarray(features, "<f4").tobytes()
        if binned is not None:
            if not self._hello.binned:
                raise KinewaveError("binned values need a BinnedLayout, given as binned= when the rig is made")
            message["binned"] = binned_column(binned, self._hello.binned)
        self._until_ns = int(until_ns)
        return self._link.send(message)

    def send_kinematics(
        self,
        time_ns: ArrayLike,
        *,
        velocity: ArrayLike | None = None,
        position: ArrayLike | None = None,
        target: ArrayLike | None = None,
    ) -> bool:
        """Send one sample, or m times with m × p values, to be recorded for calibration."""
        given = {"velocity": velocity, "position": position, "target": target}
        columns = {name: np.asarray(values, "<f8").tobytes() for name, values in given.items() if values is not None}
        return self._link.send({"type": "kinematics", "time_ns": integer_column(time_ns, "<i8", "time_ns"), **columns})

    def reset(self, value: ArrayLike | None = None) -> bool:
        """Restart the filter, at a value that is exactly known if one is given."""
        return self._link.send({"type": "reset", "value": None if value is None else np.asarray(value, float).tolist()})

    def restart(self) -> Welcome:
        """Start a new stream, as after a pause."""
        self._until_ns = None
        return self._link.begin(self._hello.message())

    def _is_overtaken(self, estimate: Estimate) -> bool:
        """Tell whether it only reports a halt or a delay, and a bin that has been sent since will say more."""
        bin_ns = self.welcome.bin_ns
        if not (bin_ns and self._until_ns is not None and (estimate.bin is None or estimate.reason == TOO_OLD)):
            return False
        return estimate.time_ns // bin_ns < self._until_ns // bin_ns

    def receive(self, timeout_s: float = 1.0) -> Estimate | None:
        """Return the next estimate, or None if none comes in time. Notices that later bins overtake are skipped."""
        link, give_up, estimate = self._link, time.monotonic() + timeout_s, None
        while estimate is None or self._is_overtaken(estimate):
            while not link.estimates and link.read(give_up - time.monotonic()):
                link.raise_refusal()
            if not link.estimates:
                break
            estimate = link.estimates.popleft()
        return estimate

    def latest(self, timeout_s: float = 0.1) -> Estimate | None:
        """Return the estimate of the last bin that was sent, dropping any before it. This is the one to act on.

        None means that it did not come in time, so whatever moves should stop.
        """
        link, give_up = self._link, time.monotonic() + timeout_s
        link.read(0)
        while True:
            link.raise_refusal()
            bin_ns, newest = self.welcome.bin_ns, link.estimates[-1] if link.estimates else None
            link.estimates.clear()
            if (
                newest
                and bin_ns
                and self._until_ns is not None
                and newest.time_ns // bin_ns >= self._until_ns // bin_ns
            ):
                return newest
            if not link.read(give_up - time.monotonic()):
                return None

    def flush(self) -> list[Estimate]:
        """Wait until the service has dealt with all that was sent, and return every unread estimate."""
        self._link.sync()
        estimates = list(self._link.estimates)
        self._link.estimates.clear()
        return estimates

    def close(self) -> None:
        """Disconnect."""
        self._link.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
