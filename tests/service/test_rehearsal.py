from pathlib import Path

import msgpack
import pytest

import kinewave
from kinewave import wire
from kinewave.decoding.planning import lay_out
from kinewave_service.engine.session import Session
from kinewave_service.shared import Shared

DATA = Path(__file__).parents[1] / "data"


def decoded(model, spikes, rehearse):
    """Return the estimates' bytes, the counters, and how many bins the stand-in decoded."""
    counters = Shared.private().counters
    session, hello, frames = Session(counters), wire.parse_hello({"version": 1, **spikes.greeting}), []
    session.switch(session.primed(lay_out(model)))
    session.begin(hello)
    for seq, message in enumerate(spikes.messages()):
        frames += session.events(message := {"seq": seq, **message})[1]
        if rehearse:
            session.rehearsal.cue(msgpack.packb(message), hello, 0)
            for now_ns in (0, model.bin_ns, model.bin_ns):
                session.rehearsal.run_if_due(now_ns)
    return frames, counters.tolist(), session.rehearsal._stream.plan.bins.counters[1]


@pytest.mark.parametrize("name", ["counts", "joint", "model-v1-default", "model-v1-dkf"])
def test_each_bin_with_events_is_rehearsed_once_and_nothing_changes(name, files, spikes):
    model = kinewave.load_model((DATA if name.startswith("model") else files) / f"{name}.kwm")
    plain, rehearsed = (decoded(model, spikes, rehearse) for rehearse in (False, True))
    assert rehearsed[:2] == plain[:2]
    assert (plain[2], rehearsed[2]) == (0, len(set(spikes.time_ns // model.bin_ns)))
