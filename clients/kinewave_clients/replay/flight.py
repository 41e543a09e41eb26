"""Replay a flight recording message for message, and compare the estimates with those that were sent."""

from pathlib import Path
from typing import Any

import msgpack

from kinewave.base.errors import KinewaveError, warn
from kinewave.protocol import wire
from kinewave.protocol.journal import Kind, read_records
from kinewave.protocol.wire import Message
from kinewave_clients.control import Control
from kinewave_clients.link import Link
from kinewave_clients.messages import estimate_of
from kinewave_clients.replay.player import Played, Player

_UNREPEATABLE = ("stalled", "engine_restarted", "recording_stopped", "gap")


def _repeat(change: Message, control: Control) -> None:
    """Make a recorded change through the API. The first one in a recording holds the whole state."""
    if "settings" in change:
        control.settings(**change["settings"] | {"auto_drop": False})  # What it dropped is among the changes.
    if "disabled" in change:
        control.disable_only(change["disabled"])
    if change.get("model"):
        control.activate(change["model"])
    if "shadow" in change:
        control.set_shadow(change["shadow"])
    if change["change"] == "reset":
        control.reset()
    elif change["change"] == "start" or change.get("running"):
        control.start()
    elif change["change"] == "stop" or "running" in change:
        control.stop()


class _Replay:
    def __init__(self, link: Link, speed: float | None, control: Control | None) -> None:
        self.player, self._link, self._control = Player(link, speed), link, control
        self.skipped_changes = 0
        self._streaming = False
        self._closed_ns: int | None = None

    def begin(self, hello: Message) -> None:
        self.player.begin({**hello, "echo": True, "takeover": False})
        self._link.seq = (hello.get("resume") or {}).get("seq", 0)
        self._streaming, self._closed_ns = True, None

    def change(self, change: Message) -> None:
        if change["change"] not in _UNREPEATABLE:
            if self._control:
                if self._streaming:
                    self.player.sync()
                if change.get("ends_stream"):  # It had stalled then. Now it is live, and would refuse the model.
                    self.begin(wire.Hello().message())
                _repeat(change, self._control)
            else:
                self.skipped_changes += change["change"] != "recording_started"
        if change.get("hello"):
            self.begin(change["hello"])

    def message(self, message: Message, time_ns: int) -> None:
        if message["type"] == "hello":
            self.begin(message)
        elif message["type"] != "sync" and self._streaming:
            bin_ns = self._link.welcome.bin_ns if self._link.welcome else None
            end_ns = message["until_ns"] // bin_ns * bin_ns if bin_ns and message["type"] == "events" else None
            closes = end_ns is not None and self._closed_ns is not None and end_ns > self._closed_ns
            self._closed_ns = self._closed_ns if end_ns is None else end_ns
            self.player.send(message, time_ns / 1e9, end_ns if closes else None)


def play_flight(link: Link, path: Path, speed: float | None, control: Control | None) -> tuple[Played, dict[str, Any]]:
    """Send what the rig sent, at the recorded pace. With `control`, repeat the control changes too."""
    replay, recorded = _Replay(link, speed, control), []
    try:
        for kind, time_ns, body in read_records(path):
            if kind == Kind.ACCEPTED:
                replay.message(wire.unpack(body), time_ns)
            elif kind == Kind.CONTROL:
                replay.change(msgpack.unpackb(body))
            elif kind == Kind.MODEL and control:
                control.upload(body)
            elif kind == Kind.ESTIMATE and (estimate := estimate_of(msgpack.unpackb(body))).bin is not None:
                recorded.append(estimate)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise KinewaveError(f"{path}: a record is damaged ({error!r})") from error
    if not link.welcome:
        raise KinewaveError(f"{path}: it holds no stream")
    played = replay.player.finish()
    if replay.skipped_changes:
        warn(f"{replay.skipped_changes} recorded control change(s) were not repeated; give --control URL")
    identical = sum(then == now for then, now in zip(recorded, played.estimates, strict=False))
    return played, {"recorded": len(recorded), "identical": identical}
