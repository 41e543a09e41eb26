"""Replay any recording, a bin to a message."""

from dataclasses import replace
from typing import Any

import numpy as np

from kinewave.base.clock import DEFAULT_BIN_NS
from kinewave.base.errors import KinewaveError, warn
from kinewave.protocol.wire import Hello, Message
from kinewave.recording.accuracy import accuracy
from kinewave.recording.data import Recording, Segment
from kinewave.recording.layout import FLOAT32_SNIPPETS, INT16_SNIPPETS
from kinewave_clients.link import Link
from kinewave_clients.messages import Welcome
from kinewave_clients.replay.player import Played, Player


def _hello(recording: Recording, takeover: bool) -> Message:
    """Its binned values are sent in the model's bins, so it declares none of its own."""
    snippets, binned = recording.segments[0].events.snippets, recording.binned_layout
    kind = INT16_SNIPPETS if snippets and snippets.dtype == np.int16 else FLOAT32_SNIPPETS
    hello = Hello(f"replay of {recording.name}", True, takeover, recording.layout, kind, replay=True)
    return replace(hello, binned=binned and replace(binned, bin_ns=None)).message()


def _play_segment(player: Player, segment: Segment, bin_ns: int, decoded: bool, with_kinematics: bool) -> None:
    events, movement = segment.events, segment.kinematics if with_kinematics else None
    ends_ns = (segment.bins(bin_ns) + 1) * bin_ns
    edges = [0, *events.time_ns.searchsorted(ends_ns).tolist()]
    samples = [0, *movement.time_ns.searchsorted(ends_ns).tolist()] if movement else []
    first_bin = segment.start_ns // bin_ns
    table = segment.binned.in_bins(first_bin, first_bin + len(ends_ns), bin_ns) if segment.binned else None
    if not edges[1]:  # With no event to mark the first bin, an until_ns inside it must.
        player.send({"type": "events", "until_ns": segment.start_ns}, 0.0)
    for row, until_ns in enumerate(ends_ns.tolist()):
        at_s = (row + 1) * bin_ns / 1e9
        own = events[edges[row] : edges[row + 1]]
        message = {"type": "events", "until_ns": until_ns, "time_ns": own.time_ns.tobytes()}
        message["channel"] = own.channel.tobytes()
        if own.snippets:
            message["waveform"] = own.snippets.load().tobytes()
        elif own.features is not None:
            message["features"] = own.features.tobytes()
        if table is not None:
            message["binned"] = table[row].tobytes()
        player.send(message, at_s, until_ns if decoded else None)
        if movement and (part := movement[samples[row] : samples[row + 1]]):
            columns = {name: values.tobytes() for name, values in part.quantities().items()}
            player.send({"type": "kinematics", "time_ns": part.time_ns.tobytes(), **columns}, at_s)


def play_recording(
    link: Link, recording: Recording, speed: float | None, with_kinematics: bool, takeover: bool = False
) -> Played:
    """Stream each segment as a stream of its own, without waiting out the gaps between them."""
    player = Player(link, speed)
    for segment in recording.segments:
        player.begin(_hello(recording, takeover and segment is recording.segments[0]))
        welcome = link.welcome
        assert welcome
        bin_ns = welcome.bin_ns or recording.own_bin_ns or DEFAULT_BIN_NS
        if segment is recording.segments[0]:
            _check_fit(welcome, recording, with_kinematics)
        _play_segment(player, segment, bin_ns, welcome.model is not None, with_kinematics)
    return player.finish()


def _check_fit(welcome: Welcome, recording: Recording, with_kinematics: bool) -> None:
    if welcome.bin_ns is None:
        if not with_kinematics:
            raise KinewaveError("the service has no model; give it one, or calibrate with --send-kinematics")
        return
    recording.check_bins(welcome.bin_ns)
    if not welcome.binned and not set(welcome.channels) & set(recording.events_by_channel()):
        raise KinewaveError(f"{recording.name} has no events on any of the model's channels")


def score(recording: Recording | None, welcome: Welcome, played: Played) -> dict[str, Any]:
    """Score the estimates, if the recording has kinematics that fit them."""
    unscored = {"r2": None, "mse": None}
    if not (
        recording and welcome.bin_ns and welcome.target and any(segment.kinematics for segment in recording.segments)
    ):
        return unscored
    try:
        truth = recording.truth(welcome.target, welcome.bin_ns)
    except KinewaveError as error:
        warn(f"accuracy is not scored: {error}")
        return unscored
    if len(played.estimates) != len(truth) or played.estimates.sizes != {truth.shape[1]}:
        warn("accuracy is not scored: the estimates do not have the kinematics' bins and dimensions")
        return unscored
    scores = accuracy(truth, played.estimates.values())
    return {key: scores[key] for key in unscored}
