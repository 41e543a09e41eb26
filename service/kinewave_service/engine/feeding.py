"""Give a model what a rig sent, if it is what the model needs."""

from kinewave.arrays import Floats
from kinewave.decoding.state import Plan
from kinewave.decoding.stream import Stream
from kinewave.layout import FEATURES, NO_PAYLOAD
from kinewave.model.spec import describe_payload
from kinewave.wire import Batch, Hello, RefusalError


def feed(stream: Stream, batch: Batch) -> Floats:
    """Return the rows of the bins that the batch closes."""
    inputs = stream.plan.inputs
    times, channels, _payload, kind, until_ns = batch
    if not inputs.features:
        return stream.push_bytes(times, channels, b"", NO_PAYLOAD, until_ns)
    if times and not (NO_PAYLOAD < kind < FEATURES if inputs.layout else batch.feature_count == len(inputs.features)):
        found = "waveforms" if NO_PAYLOAD < kind < FEATURES else describe_payload(None, batch.feature_count)
        raise RefusalError("layout", f"the model needs {inputs.payload}, but the message has {found}")
    return stream.push_bytes(*batch)


def check_layout(plan: Plan, hello: Hello) -> None:
    """Refuse snippets unlike those that the model was trained on."""
    if plan.inputs.layout and hello.layout and not plan.inputs.layout.matches(hello.layout):
        raise RefusalError(
            "layout", f"the model was trained on {plan.inputs.payload}, but the rig's snippet layout is {hello.layout}"
        )
