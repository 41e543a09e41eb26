"""Take voltage or binned values from a Lab Streaming Layer stream, and give estimates back as another."""

import re
import time
from typing import Any

from kinewave.base.errors import KinewaveError, import_extra
from kinewave.formats.electrodes import channel_of
from kinewave.formats.voltage.source import MICROVOLTS
from kinewave_clients.bridges.samples import SampleForwarder
from kinewave_clients.bridges.stages import Source
from kinewave_clients.messages import STATE_CODES, Estimate

_POLL_S, _OPEN_S, _KEPT_S, _AT_ONCE_S = 0.005, 5.0, 10, 0.1
_STEP_S = 0.1
"""Time stamps jitter by less than this."""


def _source(info: Any, gain_uv: float | None) -> Source:
    """Channels take the numbers in their labels, if each has its own; otherwise they count from 1."""
    count, labels = info.channel_count(), [label or "" for label in info.get_channel_labels() or ()]
    ids = tuple(channel_of(label) for label in labels if re.search("[0-9]", label))
    unit = str((info.get_channel_units() or [""])[0]).lower()
    return Source(
        info.nominal_srate(),
        ids if len(set(ids)) == count else tuple(range(1, count + 1)),
        gain_uv or MICROVOLTS.get(unit, 1.0),
    )


class Bridge:
    """Samples are counted from 0. Their time stamps jitter and can step, so they only show what may have been lost."""

    def __init__(self, stream: str, out_stream: str, gain_uv: float | None) -> None:
        try:
            self._lsl = import_extra("pylsl", "lsl", "the LSL bridge")
        except RuntimeError as error:
            raise KinewaveError(f"pylsl cannot load liblsl: {error}") from None
        self._stream, self._out_stream, self._gain_uv = stream, out_stream, gain_uv
        self._outlet: Any = None
        self._names: list[str] = []

    def _publish(self, estimates: list[Estimate]) -> None:
        for estimate in estimates:
            self.offer(estimate.outputs)
            self._outlet.push_sample([*estimate.value, STATE_CODES[estimate.state]])

    def offer(self, outputs: list[str]) -> None:
        """Make the stream of estimates. Other outputs need another."""
        if outputs and self._names != (names := [*outputs, "state"]):
            source_id = " ".join(["kinewave", self._out_stream, *names])
            info = self._lsl.StreamInfo(self._out_stream, "Control", len(names), 0, "double64", source_id)
            info.set_channel_labels(names)
            self._outlet, self._names = self._lsl.StreamOutlet(info), names

    def _follow(self, found: Any, out: SampleForwarder) -> None:
        if found.channel_format() == self._lsl.cf_string or not found.nominal_srate():
            raise KinewaveError(f"the LSL stream {self._stream!r} must hold numbers at a regular rate")
        inlet = self._lsl.StreamInlet(found, max_buflen=_KEPT_S, recover=False)
        out.begin(source := _source(inlet.info(_OPEN_S), self._gain_uv))
        inlet.open_stream(_OPEN_S)
        print(f"Following {self._stream!r}: {len(source.channels)} channels at {source.hz:g} Hz", flush=True)
        count, lead_s, most = 0, None, max(int(_AT_ONCE_S * source.hz), 1)
        while True:
            block, stamps = inlet.pull_chunk(_POLL_S, most, min_samples=1, as_numpy=True)
            if len(block):
                out.samples(count, block)
                count, before_s = count + len(block), lead_s
                lead_s = float(stamps[-1]) - count / source.hz
                if before_s is not None and lead_s - before_s > _STEP_S + 1 / source.hz:
                    out.lose(
                        round((lead_s - before_s) * source.hz), "samples were lost, or the source's clock stepped ahead"
                    )
            self._publish(out.estimates())

    def run(self, out: SampleForwarder) -> None:
        """Run until interrupted, waiting for the stream whenever it is away."""
        resolver, errors = self._lsl.ContinuousResolver(forget_after=2.0), self._lsl.util
        began = time.monotonic()
        try:
            while True:
                found = [one for one in resolver.results() if one.name() == self._stream]
                if len(found) > 1:
                    out.report(f"several LSL streams are named {self._stream!r}, so none is taken")
                elif found:
                    try:
                        self._follow(found[0], out)
                    except (errors.LostError, errors.TimeoutError):
                        resolver = self._lsl.ContinuousResolver(forget_after=2.0)
                        out.lose(1, "connection(s) to the LSL stream were lost")
                elif time.monotonic() > began + _OPEN_S:
                    out.report(f"waiting for an LSL stream named {self._stream!r}")
                self._publish(out.estimates())
                time.sleep(_POLL_S)
        finally:
            self._publish(out.halt("the bridge has ended"))
            time.sleep(_STEP_S)  # liblsl sends from a thread of its own.
