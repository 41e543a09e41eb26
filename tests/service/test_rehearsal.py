from pathlib import Path

import msgpack
import numpy as np
import pytest

import kinewave
from kinewave import wire
from kinewave.decoding.planning import lay_out
from kinewave_service.engine.rehearsal import Rehearsal
from kinewave_service.engine.session import Session
from kinewave_service.shared import Shared
from kinewave_trainer import Settings, train
from tests.support.synthetic import as_recording

DATA = Path(__file__).parents[1] / "data"


def decoded(model, spikes, rehearse):
    """Return the estimates' bytes, the counters, and how many bins the stand-in decoded."""
    counters = Shared.private().counters
    session, hello, frames = Session(counters), wire.parse_hello({"version": 1, **spikes.greeting}), []
    session.switch(session.primed(lay_out(model)))
    session.begin(hello)
    for _ in range(3 * rehearse):
        session.rehearsal.run_if_due(0)
    for seq, message in enumerate(spikes.messages()):
        frames += session.events(message := {"seq": seq, **message})[1]
        if rehearse:
            session.rehearsal.cue(msgpack.packb(message), hello, 0, 0)
            for now_ns in (0, model.bin_ns, model.bin_ns):
                session.rehearsal.run_if_due(now_ns)
    return frames, counters.tolist(), session.rehearsal._stream.plan.bins.counters[1]


@pytest.mark.parametrize("name", ["counts", "joint", "model-v1-default", "model-v1-dkf"])
def test_bins_are_rehearsed_and_nothing_changes(name, files, spikes):
    model = kinewave.load_model((DATA if name.startswith("model") else files) / f"{name}.kwm")
    plain, rehearsed = (decoded(model, spikes, rehearse) for rehearse in (False, True))
    assert rehearsed[:2] == plain[:2]
    assert (plain[2], rehearsed[2]) == (0, 3 + len(set(spikes.time_ns // model.bin_ns)))


def test_a_model_of_the_rigs_own_features_has_a_first_bin_to_rehearse(tmp_path, files):
    arrays = dict(np.load(files / "recording.npz"))
    arrays["features"] = arrays.pop("waveform")[:, 8:11]
    model = train(as_recording(tmp_path, arrays), Settings(search="none"))
    rehearsal = Rehearsal(kinewave.Stream(model))
    rehearsal.run_if_due(0)
    assert rehearsal._stream.plan.bins.counters[:2].tolist() == [len(model.header.inputs.channels), 1]
