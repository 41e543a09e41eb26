"""Voltage and binned values through real liblsl and a real Redis server."""

import json
import secrets
import shutil
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import redis
import zmq

import kinewave
from kinewave import KinewaveError, KinewaveWarning
from kinewave.detection.settings import Recipe
from kinewave_clients import RefusalError, Rig, Subscriber
from kinewave_clients.bridges.samples import SampleForwarder
from kinewave_clients.bridges.stages import Source
from kinewave_trainer import Settings, train
from tests.support.commands import as_json, bridge, error_line, succeed
from tests.support.service import DEADLINE_S, NO_STALL, neighbouring_ports, running_service, wait_until
from tests.support.synthetic import as_recording, power_arrays

CHANNELS, BINS = 8, 100
FLAT = "--channels", CHANNELS, "--sample-rate", 30000
SOURCE = Source(30000.0, tuple(range(1, CHANNELS + 1)))
ONLY_THIS_MACHINE = """
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
MachineAddresses = {127.0.0.1}
ListenAddress = 127.0.0.1
[lab]
KnownPeers = {127.0.0.1}
SessionID = SESSION
[log]
level = -3
"""


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with running_service(tmp_path_factory.mktemp("service"), *NO_STALL) as running:
        yield running


@pytest.fixture(scope="module")
def voltage(tmp_path_factory):
    """Simulated voltage, detected and trained on."""
    folder = tmp_path_factory.mktemp("voltage")
    succeed("simulate", "-o", "hand.npz", "--voltage", "raw.bin", "--channels", CHANNELS, "--blocks", 1, cwd=folder)
    succeed("detect", "raw.bin", *FLAT, "--kinematics", "hand.npz", "-o", "found.npz", cwd=folder)
    kinewave.save_model(model := train(recording := kinewave.read_recording(folder / "found.npz")), folder / "m.kwm")
    assert {"count", "power"} <= {one["family"] for one in model.describe()["equations"]}
    rows = np.fromfile(folder / "raw.bin", "<i2", (BINS * 480 + 120) * CHANNELS).reshape(-1, CHANNELS)
    (folder / "raw.bin").unlink()
    return SimpleNamespace(
        path=folder / "m.kwm",
        rows=rows,
        hz=30000,
        expected=kinewave.decode(model, recording).values[:BINS],
        model=model,
    )


@pytest.fixture(scope="module")
def binned(tmp_path_factory):
    """Rows come every 4 ms, and the model's bins are four of them."""
    arrays, folder = power_arrays(bin_ms=4, bins=16_000), tmp_path_factory.mktemp("binned")
    model = train(recording := as_recording(folder, arrays), Settings(bin_ms=16, search="none"))
    kinewave.save_model(model, folder / "m.kwm")
    rows, expected = arrays["binned"][: 4 * BINS].astype(np.float32), kinewave.decode(model, recording).values[:BINS]
    return SimpleNamespace(path=folder / "m.kwm", rows=rows, hz=250, expected=expected)


@pytest.fixture(params=["voltage", "binned"])
def signal(request, service):
    service.activate_alone((own := request.getfixturevalue(request.param)).path)
    return own


def blocks_of(rows):
    return np.array_split(rows, 130)


def test_with_no_model_it_sets_thresholds_and_a_calibration_keeps_them(tmp_path):
    with running_service(tmp_path, *NO_STALL) as service:
        service.control.start_recording()
        service.control.calibrate(30)
        as_json(
            "rig",
            "--voltage",
            "--no-hand",
            "--channels",
            32,
            "--seconds",
            36,
            "--speed",
            "max",
            "--ingest",
            service.ingest,
        )
        assert service.control.calibration(wait=True)["state"] == "done", service.control.calibration()
        described = service.control.model()
        service.control.download_recording(service.control.stop_recording(), tmp_path / "block.kwr")
    assert "power" in {one["family"] for one in described["equations"]}
    detector = described["provenance"]["acquisition"]["detector"]
    assert detector == kinewave.read_recording(tmp_path / "block.kwr").acquisition["detector"]
    assert len(json.loads(detector)["thresholds_uv"]) == 32


def test_another_day_can_be_detected_like_the_models(voltage, tmp_path):
    (2 * voltage.rows).tofile(raw := tmp_path / "raw.bin")
    succeed("detect", raw, *FLAT, "-o", tmp_path / "own.npz")
    with pytest.warns(KinewaveWarning, match="other settings or thresholds"):
        kinewave.decode(voltage.model, kinewave.read_recording(tmp_path / "own.npz"))
    succeed("detect", raw, *FLAT, "--gain-uv", 0.5, "--like", voltage.path, "-o", tmp_path / "like.npz")
    decoded = kinewave.decode(voltage.model, kinewave.read_recording(tmp_path / "like.npz"))
    np.testing.assert_allclose(decoded.values[:BINS], voltage.expected, atol=1e-6)
    assert "set at 30000 Hz" in error_line(
        "detect", raw, *FLAT[:3], 25000, "--like", voltage.path, "-o", tmp_path / "x.npz"
    )


def test_training_and_use_cannot_silently_differ(service, voltage):
    service.activate_alone(voltage.path)

    def forward(source=SOURCE, repeats=1, **recipe):
        (out := SampleForwarder(rig, Recipe(**recipe))).begin(source)
        for at in range(repeats * BINS):
            out.samples(480 * at, voltage.rows[480 * (at % BINS) :][:480, : len(source.channels)])

    with Rig(service.ingest, takeover=True) as rig:
        with pytest.raises(KinewaveError, match="other settings of detection"):
            forward(threshold=3.5)
        with pytest.raises(KinewaveError, match="there are 7 channels"):
            forward(Source(30000.0, SOURCE.channels[1:]))
        with pytest.raises(KinewaveError, match="sampling rate is 25000 Hz"):
            forward(Source(25000.0, SOURCE.channels))
        with pytest.warns(KinewaveWarning, match="check the gain"):
            forward(Source(30000.0, SOURCE.channels, 0.25), 2)
        with pytest.raises(RefusalError, match="other detector settings"):
            rig.declare(None, detector="{}")


@pytest.fixture(scope="module")
def lsl(tmp_path_factory):
    (config := tmp_path_factory.mktemp("lsl") / "lsl_api.cfg").write_text(
        ONLY_THIS_MACHINE.replace("SESSION", secrets.token_hex(8))
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LSLAPICFG", str(config))
        import pylsl

        yield pylsl


def test_lsl_equals_offline_through_clock_steps_and_a_source_that_comes_back(lsl, service, signal):
    info = "rig", "EEG", signal.rows.shape[1], signal.hz, signal.rows.dtype.name, "rig-1"
    with bridge("lsl", "--stream", "rig", "--ingest", service.ingest) as process:
        inlet = lsl.StreamInlet(lsl.resolve_byprop("name", "Kinewave", timeout=DEADLINE_S)[0], recover=False)
        inlet.open_stream(DEADLINE_S)
        assert inlet.info().get_channel_labels()[-2:] == [["vy", "vz"][signal.expected.shape[1] - 2], "state"]
        for _ in range(2):
            service.control.forget_levels()
            outlet, found = lsl.StreamOutlet(lsl.StreamInfo(*info)), []
            assert "Following" in process.stdout.readline()
            for at, block in enumerate(blocks_of(signal.rows)):
                outlet.push_chunk(block, 1000 + at * len(block) / signal.hz + 30 * (at > 40) - 70 * (at > 90))
                time.sleep(0.002)
            while len(found) < BINS:
                *value, state = inlet.pull_sample(DEADLINE_S)[0]
                found += [value] * (state == 0)
            np.testing.assert_allclose(found, signal.expected, atol=1e-6)
            del outlet
            assert inlet.pull_sample(DEADLINE_S)[0] == [0] * signal.expected.shape[1] + [2]
        process.terminate()
        assert "samples were lost, or the source's clock stepped" in process.stderr.read()


@contextmanager
def redis_server(socket):
    if not shutil.which("redis-server"):
        pytest.skip("redis-server is not installed")
    command = ["redis-server", "--port", "0", "--unixsocket", socket, "--save", "", "--dir", socket.parent]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            wait_until(socket.exists)
            with redis.Redis(unix_socket_path=str(socket), protocol=2) as client:
                yield client
        finally:
            process.terminate()


@pytest.fixture
def socket():
    with tempfile.TemporaryDirectory() as folder:  # A socket's path must be short.
        yield Path(folder) / "redis"


def graph(socket, signal):
    shape = "--channels", signal.rows.shape[1], "--sample-rate", signal.hz, "--dtype", signal.rows.dtype.name
    return "redis", "--url", f"unix://{socket}", "--stream", "nsp", "--channels-in", "rows", *shape


def test_redis_equals_offline_and_outlives_its_server(service, signal, socket):
    def sent(client, state):
        return [fields for _, fields in client.xrange("kinewave") if fields[b"state"] == bytes([state])]

    with bridge(*graph(socket, signal), "--ingest", service.ingest) as process:
        for _ in range(2):
            service.control.forget_levels()
            with redis_server(socket) as client:
                assert "Following" in process.stdout.readline()
                for at, block in enumerate(blocks := blocks_of(signal.rows)):
                    client.xadd("nsp", {"samples": block.T.tobytes(), "sync": json.dumps({"count": at})})
                wait_until(
                    lambda: (
                        len(sent(client, 0)) == BINS and client.xrevrange("kinewave", count=1)[0][1][b"state"] == b"\2"
                    )
                )
                moving, halt = sent(client, 0), sent(client, 2)[-1]
            np.testing.assert_allclose(
                [np.frombuffer(one[b"samples"], "<f4") for one in moving], signal.expected, atol=1e-4
            )
            assert not any(halt[b"samples"])
            closing = np.cumsum(list(map(len, blocks))).searchsorted((np.arange(BINS) + 1) * signal.hz * 16 // 1000)
            assert [json.loads(one[b"sync"])["count"] for one in moving] == closing.tolist()
            assert 0 < time.monotonic_ns() - int.from_bytes(halt[b"ts"], "little") < DEADLINE_S * 1e9


def test_redis_counts_what_was_trimmed_and_names_what_does_not_fit(service, binned, socket):
    service.activate_alone(binned.path)
    with redis_server(socket) as client, bridge(*graph(socket, binned), "--ingest", service.ingest) as process:
        assert "Following" in process.stdout.readline()
        with client.pipeline() as together:
            for row in binned.rows[:50]:
                together.xadd("nsp", {"samples": row.tobytes()}, maxlen=8, approximate=False)
            together.execute()
        assert "entries of the Redis stream were lost: 42" in process.stderr.readline()
        client.xadd("nsp", {"samples": bytes(30)})
        assert process.wait(DEADLINE_S) == 2
        assert "30 bytes are not whole samples of 8 float32 channels" in process.stderr.read()


def test_open_ephys_voltage_goes_through_the_detector(service, voltage):
    service.activate_alone(voltage.path)
    context = zmq.Context.instance()
    with (
        context.socket(zmq.XPUB) as gui,
        context.socket(zmq.REP) as heart,
        Subscriber(service.publish, every_bin=True) as subscriber,
    ):
        gui.linger = heart.linger = gui.sndhwm = 0
        port = neighbouring_ports(gui, heart)
        with bridge("open-ephys", "--detect", "--source", f"tcp://127.0.0.1:{port}", "--ingest", service.ingest):
            gui.recv()
            for first in range(-1024, len(voltage.rows), 1024):  # It joins in the middle of a block.
                for channel, own in list(enumerate(voltage.rows[max(first, 0) :][:1024].T))[5 * (first < 0) :]:
                    content = {
                        "stream": "a",
                        "channel_num": channel,
                        "num_samples": len(own),
                        "sample_num": first,
                        "sample_rate": 30000,
                    }
                    header = {"message_num": 0, "type": "data", "content": content}
                    gui.send_multipart([b"DATA\0", json.dumps(header).encode(), own.astype("<f4").tobytes()])
            found = []
            while len(found) < BINS:
                estimate = subscriber.receive(DEADLINE_S)
                found += [estimate.value] * (estimate.bin is not None)
    np.testing.assert_allclose(found, voltage.expected, atol=1e-6)
