"""Listen to a Blackrock system through pycbsdk."""

import signal
import time
from collections import deque
from typing import Any

import numpy as np

from kinewave.base.errors import KinewaveError, import_extra
from kinewave_clients.bridges.forwarding import Forwarder, Spike

_SNIPPET_HZ = 30000.0
_SNIPPET_AT = 16
_POLL_S, _COUNT_S = 0.001, 0.25
_MOST_QUEUED = 1_000_000


def open_session(device: str) -> tuple[Any, Any]:
    """Return a session with a device of this type, and the kind of channel that spikes come on."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        sdk = import_extra("pycbsdk", "blackrock", "the Blackrock bridge")
        kinds = [kind.name.lower() for kind in sdk.DeviceType if kind.name != "CUSTOM"]
        if device.lower() not in kinds:
            raise KinewaveError(f"--device must be one of {', '.join(kinds)}")
        return sdk.Session(sdk.DeviceType[device.upper()]), sdk.ChannelType.FRONTEND
    except (OSError, RuntimeError) as error:
        raise KinewaveError(f"pycbsdk cannot open {device}: {error}") from error
    finally:
        # The library's own handlers free the session, and closing it afterwards is a segmentation fault.
        for number, handler in handlers.items():
            signal.signal(number, handler)


def listen(session: Any, front_end: Any, out: Forwarder) -> None:
    """Run until interrupted. Snippets stay in raw counts and every unit is kept, just as in a NEV file."""
    packets: deque[tuple[int, int, bytes]] = deque(maxlen=_MOST_QUEUED)
    errors, overflowed, dropped, counted_at = deque[str](maxlen=10), 0, 0, 0.0

    def on_spike(header: Any, data: Any) -> None:
        # The SDK's thread calls this, and reuses the buffer afterwards.
        nonlocal overflowed
        overflowed += len(packets) == _MOST_QUEUED
        packets.append((header.time, header.chid, bytes(data[_SNIPPET_AT : max(4 * header.dlen, _SNIPPET_AT)])))

    session.on_event(front_end)(on_spike)
    session.on_error(errors.append)
    while True:
        try:
            now_ns = session.time  # Read first: whatever was queued by then is no later than this.
        except RuntimeError as error:
            now_ns = 0
            out.report(f"the device's clock cannot be read: {error}")
        restarts = out.restarts
        for _ in range(len(packets)):
            time_ns, channel, raw = packets.popleft()
            out.spike(Spike(time_ns, channel, np.frombuffer(raw, "<i2")[None] if raw else None, _SNIPPET_HZ))
        if now_ns and out.restarts == restarts:  # Otherwise it was read from the clock that has ended.
            out.clock(now_ns)
        out.flush()
        while errors:
            out.report(f"pycbsdk reports: {errors.popleft()}")
        if time.monotonic() > counted_at + _COUNT_S:
            stats, before, counted_at = session.stats, dropped, time.monotonic()
            dropped = stats.packets_dropped + stats.shmem_overruns + overflowed
            out.lose(dropped - before, "packets were dropped by pycbsdk")
        time.sleep(_POLL_S)
