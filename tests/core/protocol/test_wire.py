import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kinewave.protocol import wire
from kinewave.protocol.wire import RefusalError

LAYOUT = {"samples": 2, "wires": 1, "hz": 30000, "dtype": "int16"}
HELLO = wire.parse_hello({"version": 1, "waveform": LAYOUT})
INTEGERS = st.integers(-(2**63), 2**64 - 1)
ATOMS = st.one_of(
    st.none(),
    st.booleans(),
    INTEGERS,
    st.floats(),
    st.text(max_size=4),
    st.binary(max_size=24),
    st.just(msgpack.Timestamp(1)),
    st.just(msgpack.ExtType(1, b"x")),
)
ANYTHING = st.recursive(
    ATOMS, lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(), inner), max_leaves=6
)
EVENTS = {"seq": 0, "until_ns": 9, "time_ns": [1, 2], "channel": [3, 4]}
GOOD = [
    (wire.parse_hello, {"version": 1, "name": "rig", "echo": True, "takeover": False, "waveform": LAYOUT}),
    (lambda layout: wire.parse_hello({"version": 1, "waveform": layout}), LAYOUT),
    (lambda message: wire.parse_events(message, HELLO), {**EVENTS, "waveform": [[1, 2], [3, 4]]}),
    (lambda message: wire.parse_events(message, wire.Hello()), {**EVENTS, "features": [1.0, 2.0]}),
    (wire.parse_reset, {"value": [1.0, 2.0]}),
    (wire.parse_kinematics, {"time_ns": [1, 2], "velocity": [[1], [2]], "position": [1, 2], "target": [0, 0]}),
]


def assert_parsed_or_refused(parse, message):
    try:
        parse(message)
    except RefusalError as error:
        refusal = error
    else:
        return
    assert refusal.code in ("malformed", "version", "layout")
    assert len(str(refusal).splitlines()) == 1
    assert len(str(refusal).encode()) < 400


@settings(max_examples=300)
@given(st.binary(max_size=40) | ANYTHING.map(msgpack.packb))
def test_any_frame_is_a_map_or_is_refused(frame):
    assert_parsed_or_refused(wire.unpack, frame)


@pytest.mark.parametrize(("parse", "good"), GOOD)
@settings(max_examples=150)
@given(data=st.data())
def test_any_value_in_any_field_is_parsed_or_refused(parse, good, data):
    parse(good)
    assert_parsed_or_refused(parse, {**good, data.draw(st.sampled_from(list(good))): data.draw(ANYTHING)})


@given(st.lists(st.tuples(st.integers(-(2**63), 2**63 - 1), st.integers(0, 65535), st.integers(-32768, 32767))))
def test_arrays_and_bin_are_the_same_column(events):
    times, channels, peaks = ([event[part] for event in events] for part in range(3))
    plain = {"time_ns": times, "channel": channels, "waveform": [[peak, 0] for peak in peaks]}
    packed = {
        name: np.array(plain[name], dtype).tobytes() for name, dtype in zip(plain, ("<i8", "<u2", "<i2"), strict=True)
    }
    seq, batch = wire.parse_events(EVENTS | plain, HELLO)
    assert batch[:3] == tuple(packed.values())
    assert (seq, batch) == wire.parse_events(EVENTS | packed, HELLO) == wire.parse_events(batch.message(0), HELLO)


@pytest.mark.parametrize("channel", [[1, -1], [1, 65536], [1, 1.5], [1, True], [1, "2"], [1, None], [1, [2]]])
def test_a_column_is_never_wrapped_rounded_or_coerced(channel):
    with pytest.raises(RefusalError, match="channel"):
        wire.parse_events({**EVENTS, "channel": channel}, HELLO)


def test_a_hello_survives_a_round_trip():
    hello = wire.parse_hello(GOOD[0][1])
    assert wire.parse_hello(wire.unpack(msgpack.packb(hello.message()))) == hello


def test_kinematics_may_be_one_sample_with_lost_tracking():
    sample = wire.parse_kinematics({"time_ns": 7, "position": [1.0, float("nan")]})
    assert sample.time_ns.tolist() == [7]
    np.testing.assert_array_equal(sample.position, [[1.0, np.nan]])
