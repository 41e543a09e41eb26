"""A model of a vendor's file must see the same features in that vendor's stream. Mocks play the real files."""

import json
import os
import socket
import struct
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import zmq

import kinewave
from kinewave_clients import Rig, Subscriber
from kinewave_clients.bridges.forwarding import Forwarder, Spike
from kinewave_trainer import Settings, train
from tests.support.commands import bridge, error_line
from tests.support.service import BIN_NS, NO_STALL, neighbouring_ports, running_service, wait_until

pytestmark = pytest.mark.filterwarnings("ignore::kinewave.KinewaveWarning")
HZ, BLOCK = 40000, 1024


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with running_service(tmp_path_factory.mktemp("service"), *NO_STALL) as running:
        yield running


def activate(service, folder, recording, equations="joint"):
    """Train on the file, make that model live, and return what it decodes from the file."""
    model = train(recording, Settings(preset="paper", search="none", equations=equations, test_fraction=0))
    kinewave.save_model(model, folder / "m.kwm")
    service.activate_alone(folder / "m.kwm")
    return kinewave.decode(model, recording)


def assert_published(subscriber, expected, skip_extra=False):
    """Every expected bin comes, in order. Bins of silence may follow a segment's last spike."""
    found = []
    for wanted in expected.bins:
        while (estimate := subscriber.receive(30)).bin != wanted:
            assert skip_extra or estimate.bin is None
        found.append(estimate.value)
    np.testing.assert_allclose(found, expected.values, atol=1e-6)


@pytest.mark.parametrize("name", ["pause_correct", "reset"])
def test_blackrock(tmp_path, service, real_data, name):
    path = real_data / f"blackrock/{name}.nev"
    expected = activate(service, tmp_path, kinewave.read_recording(path, position=["HandXcm", "HandYcm"]))
    mock = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2] / "support/mock_sdk"), "MOCK_NEV": str(path)}
    with (
        Subscriber(service.publish, every_bin=True) as subscriber,
        bridge("blackrock", "--device", "nplay", "--ingest", service.ingest, env=mock) as process,
    ):
        assert_published(subscriber, expected)
        assert subscriber.receive(30).bin == expected.bins[-1] + 1  # The device's clock moves it through silence.
        process.terminate()
        assert process.wait(60) == 0
        assert "7 packets were dropped by pycbsdk; 1 time stamps were stray" in process.stderr.read()


def spikes_in(folder):
    """Read the records as the GUI had them before it saved them: sample, electrode index, microvolts."""
    found = []
    for index, path in enumerate(sorted(folder.glob("*.spikes"))):
        records = np.frombuffer(path.read_bytes(), "u1", offset=1024).reshape(-1, 216)
        microvolts = (records[:, 42:202].copy().view("<u2") - 32768.0) * 0.05
        found += zip(
            records[:, 1:9].copy().view("<i8")[:, 0].tolist(),
            [index] * len(records),
            microvolts.astype("<f4"),
            strict=True,
        )
    return sorted(found, key=lambda spike: spike[:2])


def interface_messages(spikes):
    """Each block's continuous data goes first, and a spike near its end comes only after the next."""
    messages = []
    for start in range(spikes[0][0] // BLOCK * BLOCK, spikes[-1][0] + 4 * BLOCK, BLOCK):
        content = {"stream": "probe", "sample_num": start, "num_samples": BLOCK, "sample_rate": HZ}
        messages.append((b"DATA\0", {"type": "data", "content": content}, bytes(4 * BLOCK)))
        for sample, index, wave in sorted(
            (one for one in spikes if start <= one[0] + 31 < start + BLOCK), key=lambda one: one[1]
        ):
            spike = {"stream": "probe", "electrode": f"Stereotrode {index + 1}", "sample_num": sample}
            messages.append(
                (b"EVENT\0", {"type": "spike", "spike": spike | {"num_channels": 2, "num_samples": 40}}, wave.tobytes())
            )
        messages.append((b"EVENT\0", {"type": "event", "content": {}}, b"\1\1"))
    return [
        [kind, json.dumps(header | {"message_num": number}).encode(), body]
        for number, (kind, header, body) in enumerate(messages)
    ]


def binary_messages(spikes):
    head = struct.Struct("<BBHHHqdH2f")
    return [
        [b"\1\0", head.pack(2, 2, 104, 0, index, sample, -1.0, 0, -50, -50) + wave.tobytes()]
        for sample, index, wave in spikes
    ]


def json_messages(spikes):
    common = {"event_type": "spike", "stream": "probe", "num_channels": 2, "sample_rate": HZ}
    return [
        [
            b"\1\0",
            json.dumps(
                common | {"electrode": f"Stereotrode {index + 1}", "sample_number": sample, "amp1": 60, "amp2": 9}
            ).encode(),
        ]
        for sample, index, _ in spikes
    ]


@contextmanager
def plugin(service, *options):
    """Yield a mock plugin's two sockets, on neighbouring ports, with a bridge subscribed."""
    context = zmq.Context.instance()
    with context.socket(zmq.XPUB) as out, context.socket(zmq.REP) as heart:
        out.linger, out.sndhwm, heart.linger, heart.rcvtimeo = 0, 0, 0, 30_000
        port = neighbouring_ports(out, heart)
        with bridge(
            "open-ephys", "--source", f"tcp://127.0.0.1:{port}", "--ingest", service.ingest, "--grace-ms", 30, *options
        ) as process:
            out.recv()
            yield out, heart, process


@pytest.mark.parametrize(
    ("messages", "equations"), [(interface_messages, "joint"), (binary_messages, "joint"), (json_messages, "counts")]
)
def test_open_ephys_across_a_restart_of_acquisition(tmp_path, service, real_data, messages, equations):
    time_s = np.arange(5, 10, 0.01)
    np.savez(tmp_path / "k.npz", kinematics_time=time_s, velocity=np.sin(3 * time_s))
    expected = activate(
        service, tmp_path, kinewave.read_recording(real_data / "open-ephys", kinematics=tmp_path / "k.npz"), equations
    )
    options = ["--sample-rate", HZ] if messages is binary_messages else []
    with (
        Subscriber(service.publish, every_bin=True) as subscriber,
        plugin(service, *options) as (out, heart, _),
        service.counting() as grown,
    ):
        for again in (False, True):
            for frames in [[b"\0\0", b"a TTL event"], *messages(spikes_in(real_data / "open-ephys"))]:
                out.send_multipart(frames)
            assert_published(subscriber, expected, skip_extra=again)
        if messages is interface_messages:
            assert json.loads(heart.recv())["type"] == "heartbeat"
    assert grown["late_events"] == grown["rejected_messages"] == 0


def test_the_old_zmq_interface_is_refused_by_name(service):
    with plugin(service) as (out, _, process):
        out.send_multipart([b"EVENT\0", b'{"message_no": 1, "type": "spike"}', b""])
        assert process.wait(30) == 2
        assert "version 0.2" in process.stderr.read()


@pytest.mark.parametrize(("options", "remedy"), [([], "--sample-rate"), (["--stream", "probe"], "a number")])
def test_what_the_binary_form_lacks_is_named(service, options, remedy):
    with plugin(service, *options) as (out, _, process):
        out.send_multipart(binary_messages([(1000, 0, np.zeros(80, "<f4"))])[0])
        assert process.wait(30) == 2
        assert remedy in process.stderr.read()


@pytest.mark.parametrize("stray_s", [-100, 3, 1e6])
def test_one_stray_stamp_neither_restarts_a_stream_nor_closes_its_bins(service, stray_s):
    with Rig(service.ingest, takeover=True) as rig, service.counting() as grown:
        out = Forwarder(rig, 0, 0)
        for step in range(200):
            out.spike(Spike(step * 10**7 + round(stray_s * 1e9) * (step == 100), 1))
            out.flush()
        rig.flush()
    assert (out.restarts, grown["late_events"], grown["events"]) == (0, 0, 198)


def test_a_bridge_needs_its_service():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        assert "no service answers" in error_line("bridge", "open-ephys", "--ingest", address, "--source", address)


def test_udp_carries_estimates_and_then_zeros_once_the_service_is_gone(tmp_path, files):
    with (
        socket.socket(type=socket.SOCK_DGRAM) as receiver,
        running_service(tmp_path, files / "counts.kwm", *NO_STALL) as service,
    ):
        receiver.bind(("127.0.0.1", 0))
        receiver.settimeout(0.05)
        sent = {}

        def next_datagram(rig=None):
            if rig:
                rig.send([len(sent) * BIN_NS], [3], (len(sent) + 1) * BIN_NS)
                estimate = rig.receive(30)
                sent[estimate.time_ns] = estimate.value
            try:
                return struct.unpack("<4sIqBB6x3d", receiver.recv(100))
            except TimeoutError:
                return None

        with (
            bridge("udp", "--publish", service.publish, "--to", f"127.0.0.1:{receiver.getsockname()[1]}"),
            Rig(service.ingest) as rig,
        ):
            magic, number, time_ns, state, dimensions, *value = wait_until(lambda: next_datagram(rig))
            assert (magic, number, state, dimensions, value) == (b"KWV1", 0, 0, 3, sent[time_ns])
            service.process.kill()
            assert wait_until(lambda: (found := next_datagram()) and found[3] and found)[5:] == (0, 0, 0)
