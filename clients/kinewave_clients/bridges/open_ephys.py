"""Listen to the Open Ephys GUI's ZMQ Interface or Event Broadcaster plugin."""

import json
import struct
import time
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import zmq

from kinewave.base.clock import ticks_to_ns
from kinewave.base.errors import KinewaveError
from kinewave.formats.electrodes import channel_of
from kinewave.protocol.keys import connect
from kinewave_clients.bridges.forwarding import Forwarder, Spike
from kinewave_clients.bridges.open_ephys_voltage import BlockJoiner

_HEARTBEAT_S = 2.0
_POLL_MS = 2
_MOST_AT_ONCE = 2000
_RATE_WAIT_S = 2.0
_BROADCAST_SPIKE = b"\x01\x00"
_BINARY_HEAD = struct.Struct("<BBHHHqdH")
_WIRES = {1: 1, 2: 2, 3: 4}


def _time_ns(sample: int, hz: float) -> int:
    return int(ticks_to_ns(np.array([sample], np.int64), hz)[0])


class Translator:
    """Reads either plugin's messages, which it tells apart by their first frame."""

    def __init__(self, out: Forwarder, stream: str | None, hz: float | None, electrodes: Sequence[str]) -> None:
        self._out, self._stream, self._given_hz, self._electrodes = out, stream, hz, electrodes
        self._rates: dict[str, float] = {}
        self._names: dict[int, str] = {}
        self._waiting: list[tuple[dict[str, Any], bytes]] = []
        self._waiting_since = 0.0
        self._number: int | None = None
        self.needs_heartbeat = False

    def take(self, frames: list[bytes]) -> None:
        """Take one message. One that cannot be read is reported and skipped."""
        try:
            if frames[0] == _BROADCAST_SPIKE:
                (self._json_broadcast if frames[1].startswith(b"{") else self._binary_broadcast)(frames[1])
            elif len(frames[0]) > len(_BROADCAST_SPIKE):
                self._interface(json.loads(frames[1].rstrip(b"\0")), frames[-1])
        except (ValueError, KeyError, TypeError, IndexError, OverflowError, struct.error) as error:
            self._out.report(f"a message from Open Ephys could not be read ({type(error).__name__}), and is skipped")

    def _follows(self, stream: object) -> bool:
        """Streams have clocks of their own, so only one is followed: the first that has a spike."""
        self._stream = self._stream or str(stream)
        if str(stream) != self._stream:
            self._out.report(f"spikes of the stream {str(stream)!r} are left out; --stream picks one")
        return str(stream) == self._stream

    def _channel(self, name: str) -> int:
        channel = channel_of(name)
        if self._names.setdefault(channel, name) != name:
            raise KinewaveError(f"{self._names[channel]!r} and {name!r} would both be channel {channel}: rename one")
        return channel

    def _interface(self, header: dict[str, Any], payload: bytes) -> None:
        if "message_no" in header:
            raise KinewaveError(
                "this is version 0.2 of the ZMQ Interface plugin, which cuts waveforms short: install 0.3 or later"
            )
        self.needs_heartbeat, number = True, int(header["message_num"])
        if self._number is not None and number < self._number:
            self._out.restart()
        elif self._number is not None and number > self._number + 1:
            self._out.lose(number - self._number - 1, "messages from Open Ephys were lost on the way")
        self._number = number
        if header["type"] == "spike" and self._follows(header["spike"].get("stream")):
            self._waiting_since = self._waiting_since if self._waiting else time.monotonic()
            self._waiting.append((header["spike"], payload))
        elif header["type"] == "data":
            block = header["content"]
            self._rates[str(block.get("stream", self._stream))] = hz = float(block["sample_rate"])
            if self._stream and str(block.get("stream", self._stream)) == self._stream:
                self._release(hz)
                self._out.clock(_time_ns(block["sample_num"] + block["num_samples"], hz))
        if known_hz := self._rates.get(self._stream or "") or self._given_hz:
            self._release(known_hz)
        elif self._waiting and time.monotonic() > self._waiting_since + _RATE_WAIT_S:
            raise KinewaveError(
                "spikes carry no sampling rate: select a continuous channel in the plugin, or give --sample-rate"
            )

    def _release(self, hz: float) -> None:
        while self._waiting:
            spike, payload = self._waiting.pop(0)
            snippet = np.frombuffer(payload, "<f4").reshape(spike["num_channels"], spike["num_samples"])
            self._out.spike(Spike(_time_ns(spike["sample_num"], hz), self._channel(spike["electrode"]), snippet, hz))

    def _json_broadcast(self, body: bytes) -> None:
        spike = json.loads(body.rstrip(b"\0"))
        if self._follows(spike.get("stream")):
            peaks = np.array([spike[f"amp{wire + 1}"] for wire in range(spike["num_channels"])], np.float32)
            time_ns = _time_ns(spike["sample_number"], spike["sample_rate"])
            self._out.spike(Spike(time_ns, self._channel(spike["electrode"]), features=peaks))

    def _binary_broadcast(self, body: bytes) -> None:
        """This form has an electrode's index, not its name, and no rate: the Spike Detector's seconds are -1."""
        _, kind, _, stream, index, sample, seconds, _ = _BINARY_HEAD.unpack_from(body)
        if self._stream and not self._stream.isdecimal():
            raise KinewaveError(
                f"Event Broadcaster's binary form numbers its streams: give --stream a number, such as {stream}"
            )
        if not self._follows(stream):
            return
        if not self._given_hz:
            hz = sample / seconds if seconds > 0 else 0.0
            if not (hz >= 1000 and abs(hz - round(hz)) < 1e-3):
                raise KinewaveError("these spikes do not show their sampling rate: give --sample-rate")
            self._given_hz = round(hz)
        snippet = np.frombuffer(body, "<f4", offset=_BINARY_HEAD.size + 4 * _WIRES[kind]).reshape(_WIRES[kind], -1)
        channel = self._channel(self._electrodes[index]) if self._electrodes else index + 1
        self._out.spike(Spike(_time_ns(sample, self._given_hz), channel, snippet, self._given_hz))


def listen(address: str, translator: Translator | BlockJoiner, flush: Callable[[], object]) -> None:
    """Run until interrupted. ZeroMQ reconnects by itself when the GUI restarts."""
    context = zmq.SyncContext.instance()
    with context.socket(zmq.SUB) as spikes, context.socket(zmq.REQ) as heart:
        spikes.linger = heart.linger = spikes.rcvhwm = 0
        heart.req_relaxed = heart.req_correlate = heart.immediate = True
        spikes.subscribe(b"")
        connect(spikes, address, None)
        beat = json.dumps({"application": "Kinewave", "uuid": str(uuid.uuid4()), "type": "heartbeat"}).encode()
        beat_at = None
        while True:
            for count in range(_MOST_AT_ONCE):
                if not spikes.poll(0 if count else _POLL_MS):
                    break
                translator.take(spikes.recv_multipart())
            flush()
            # The next port up is touched only once this is known to be the plugin that listens there.
            if translator.needs_heartbeat and beat_at is None:
                host, _, port = address.rpartition(":")
                connect(heart, f"{host}:{int(port) + 1}", None)
                beat_at = 0.0
            if beat_at is not None and time.monotonic() > beat_at + _HEARTBEAT_S:
                with suppress(zmq.Again):
                    heart.send(beat, zmq.DONTWAIT)
                    beat_at = time.monotonic()
            if beat_at and heart.poll(0):
                heart.recv()
