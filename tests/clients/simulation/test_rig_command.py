import pytest

from kinewave.model.file import model_bytes
from kinewave_trainer import Settings, train
from tests.support.commands import as_json, error_line


def test_a_block_is_the_same_at_any_speed(service, recording):
    # Its bins are longer than the task's, so the cursor must keep its velocity between estimates.
    model = train(recording, Settings(preset="paper", search="none", equations="counts", bin_ms=32))
    service.control.activate(service.control.upload(model_bytes(model)))
    service.control.settings(stall_ms=20)

    def block(speed, number):
        options = ("--seed", 1, "--channels", 12, "--seconds", 8.1, "--block", number, "--speed", speed)
        return as_json("rig", "--ingest", service.ingest, *options)

    fast = block("max", 0)
    assert fast["reaches"]
    assert block(2, 0) == fast != block("max", 1)


@pytest.mark.parametrize(
    ("flag", "value"),
    [("--speed", "0"), ("--seconds", "nan"), ("--channels", "0"), ("--fail-at", "nan"), ("--dimensions", "2")],
)
def test_a_bad_option_is_named(service, flag, value):
    options = {"--ingest": service.ingest, "--seconds": 1, flag: value}
    assert flag in error_line("rig", "--json", *(part for pair in options.items() for part in pair))
