"""Join the ZMQ Interface plugin's continuous data, which comes a channel to a message, into blocks for the detector."""

import json
from typing import Any

import numpy as np

from kinewave.base.arrays import Array
from kinewave.base.errors import KinewaveError
from kinewave.formats.electrodes import channel_of
from kinewave_clients.bridges.samples import SampleForwarder
from kinewave_clients.bridges.stages import Source

_BLOCKS_TO_LEARN = 2
"""A subscriber may join in the middle of the first."""


class BlockJoiner:
    """A channel is numbered by its name if the plugin sends one, and otherwise by its place, from 1."""

    def __init__(self, out: SampleForwarder, stream: str | None) -> None:
        self._out, self._stream = out, stream
        self._source: Source | None = None
        self._first, self._hz, self._blocks = -(2**63), 0.0, 0
        self._parts: dict[int, Array] = {}
        self.needs_heartbeat = False

    def take(self, frames: list[bytes]) -> None:
        """Take one message. One that cannot be read is reported and skipped."""
        if len(frames[0]) == 2:
            raise KinewaveError("Event Broadcaster sends no voltage: --detect needs the ZMQ Interface plugin")
        try:
            header, self.needs_heartbeat = json.loads(frames[1].rstrip(b"\0")), True
            if "message_no" in header:
                raise KinewaveError("this is version 0.2 of the ZMQ Interface plugin: install 0.3 or later")
            if header["type"] == "data" and self._stream in (None, header["content"].get("stream")):
                self._add(header["content"], frames[-1])
        except (ValueError, KeyError, TypeError, IndexError, OverflowError) as error:
            self._out.report(f"a message from Open Ephys could not be read ({type(error).__name__}), and is skipped")

    def _add(self, content: dict[str, Any], payload: bytes) -> None:
        name, first = content.get("channel_name"), int(content["sample_num"])
        channel = channel_of(name) if name else int(content["channel_num"]) + 1
        if not (count := int(content["num_samples"])):
            return
        if first != self._first:
            self._pass_on()
            if first < self._first:  # Acquisition has started again, perhaps with other channels.
                self._source, self._blocks = None, 1
            self._first, self._hz = first, float(content["sample_rate"])
        self._parts[channel] = np.frombuffer(payload, "<f4", count)
        if self._source and len(self._parts) == len(self._source.channels):
            self._pass_on()

    def _pass_on(self) -> None:
        parts, self._parts = self._parts, {}
        self._blocks += bool(parts)
        if not parts or self._blocks < _BLOCKS_TO_LEARN:
            return
        if not self._source or parts.keys() - set(self._source.channels):
            self._out.begin(
                source := Source(self._hz, tuple(sorted({*parts, *(self._source.channels if self._source else ())})))
            )
            self._source = source
        missing = np.full(len(next(iter(parts.values()))), np.nan, np.float32)
        self._out.lose(len(self._source.channels) - len(parts), "messages from Open Ephys were lost on the way")
        self._out.samples(self._first, np.stack([parts.get(one, missing) for one in self._source.channels], axis=1))
