"""Stop has a path of its own, and whatever ends the service sends a last zero."""

import os
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx
import psutil
import pytest

from kinewave.model.file import model_bytes
from kinewave_clients import Control, ControlError, simulate
from kinewave_trainer import Settings, train
from tests.support.service import (
    NO_STALL,
    PacedRig,
    RawRig,
    RawSubscriber,
    engine_of,
    has_ended,
    running_service,
    wait_until,
)


@pytest.fixture(scope="module")
def large_model():
    """Its plan is more than a pipe holds."""
    return model_bytes(train(simulate(channels=400, blocks=1), Settings(search="none")))


def health(service):
    return httpx.get(f"{service.http}/healthz", trust_env=False, timeout=60).status_code


def attempt(service, method, *arguments, **options):
    with Control(service.http) as control, suppress(ControlError):
        getattr(control, method)(*arguments, **options)


def test_nothing_waits_for_a_log_that_nobody_reads(tmp_path, files, counts_model):
    with running_service(tmp_path, files / "joint.kwm", stderr=subprocess.PIPE) as service:
        for step in range(1000):  # Each logs a line.
            service.control.settings(gain=1 + step / 1000)
        service.control.activate(service.control.upload(files / "counts.kwm"))
        service.control.stop()
        assert service.control.status().items() >= {"state": "stopped", "model": counts_model.id}.items()
        service.process.terminate()
        assert service.process.wait(60) == 0


def test_stop_overtakes_requests_that_wait_for_a_frozen_engine(tmp_path, files, large_model, spikes):
    with running_service(tmp_path, files / "joint.kwm", *NO_STALL) as service, ThreadPoolExecutor(60) as pool:
        control, engine, large = service.control, engine_of(service), service.control.upload(large_model)
        with RawRig(service.ingest) as rig:
            rig.hello(**spikes.greeting)
            engine.suspend()
            waiting = [pool.submit(attempt, service, "activate", large)]
            wait_until(lambda: health(service) == 503)
            waiting += [pool.submit(attempt, service, "disable_only", [one]) for one in range(59)]
            time.sleep(0.5)
            rig.events(spikes.messages()[0])
            control.stop()
            assert not any(one.done() for one in waiting)
            engine.resume()
            assert {one["state"] for one in rig.sync()} == {"stopped"}


@pytest.mark.parametrize("then", ["wait", "terminate"])
def test_an_engine_that_freezes_during_a_switch_holds_nothing_up(tmp_path, files, large_model, then):
    with running_service(tmp_path, files / "joint.kwm") as service, ThreadPoolExecutor() as pool:
        engine, large = engine_of(service), service.control.upload(large_model)
        engine.suspend()
        pool.submit(attempt, service, "activate", large)
        wait_until(lambda: health(service) == 503)
        if then == "terminate":
            service.process.terminate()
            assert service.process.wait(60) == 0
        wait_until(lambda: has_ended(engine.pid))
        assert then == "terminate" or wait_until(lambda: health(service) == 200)


def test_the_engine_stops_when_its_parent_freezes(service, long_spikes):
    parent = psutil.Process(service.process.pid)
    with PacedRig(service, long_spikes) as rig:
        parent.suspend()
        try:
            rig.next(lambda one: one["state"] == "stopped")
        finally:
            parent.resume()
        assert wait_until(lambda: service.control.status()["warnings"])[0].startswith("The service froze")
        assert rig.next(lambda _: True)["state"] == service.control.status()["state"] == "stopped"
        service.control.start()
        rig.next(lambda one: one["state"] == "ok")


@pytest.mark.parametrize("name", ["SIGHUP", "SIGTERM", "SIGINT"])
def test_a_signal_to_the_whole_group_sends_a_last_zero(tmp_path, files, spikes, name):
    def as_in_a_terminal():
        for number in (signal.SIGHUP, signal.SIGINT):
            signal.signal(number, signal.SIG_DFL)

    options = {"start_new_session": True, "preexec_fn": as_in_a_terminal}
    with running_service(tmp_path, files / "joint.kwm", *NO_STALL, **options) as service:
        with RawSubscriber(service.publish).join(service) as subscriber, RawRig(service.ingest) as rig:
            rig.hello(**spikes.greeting)
            rig.play(spikes.messages()[:20])
            os.killpg(service.process.pid, getattr(signal, name))
            assert subscriber.until(lambda message: message["state"] == "stopped")[-1]["value"] == [0, 0, 0]
        assert service.process.wait(60) == 0


def test_a_stopped_position_stays_put_through_crashes(tmp_path, spikes, position_model):
    def held(service):
        with RawRig(service.ingest) as rig:
            rig.hello()
            return rig.play([{"until_ns": 0}, {"until_ns": 16_000_000}])[-1]["value"]

    with running_service(tmp_path, *NO_STALL) as service:
        service.control.activate(service.control.upload(model_bytes(position_model)))
        with RawRig(service.ingest) as rig:
            rig.hello(**spikes.greeting)
            last = rig.play(spikes.messages()[:60])[-1]["value"]
        service.control.stop()
        engine_of(service).kill()
        wait_until(lambda: service.counters()["engine_restarts"] and health(service) == 200)
        assert held(service) == last
        service.process.kill()
    with running_service(tmp_path, *NO_STALL) as service:
        assert held(service) == last
