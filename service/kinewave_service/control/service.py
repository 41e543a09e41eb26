"""The service as the API sees it: the one owner of the engine's orders."""

import logging
import threading
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

from kinewave.base.errors import KinewaveError
from kinewave.decoding.planning import lay_out
from kinewave.decoding.state import COUNTERS, Plan
from kinewave.model.dropping import noise_precision, without_channels
from kinewave.model.spec import Model
from kinewave_service.control.orders import Orders
from kinewave_service.control.supervisor import Supervisor
from kinewave_service.engine.shared import ENGINE_COUNTERS, STREAM_COUNTERS_AT
from kinewave_service.errors import ConflictError, UnavailableError
from kinewave_service.monitoring.monitor import Monitor
from kinewave_service.monitoring.shadow import ShadowScore
from kinewave_service.settings import OutputSettings, Settings
from kinewave_service.storage.models import ModelStore
from kinewave_service.storage.recorder import Recorder

log = logging.getLogger("kinewave")

COUNTER_MEANINGS = {
    **COUNTERS,
    **ENGINE_COUNTERS,
    "off_pace_seconds": "Seconds in which the rig's clock ran at under half or over twice real time",
    "engine_restarts": "Times that the engine died or hung, and was replaced",
}


class Service:
    """Every method may be called from any thread."""

    def __init__(self, settings: Settings, model: Model | None) -> None:
        """Bind the engine's ports. It warms up in the background once `run` is called."""
        try:
            self.models = ModelStore(settings.data_dir / "models")
            self.recorder = Recorder(settings.data_dir / "recordings", lambda id_: self.models.path(id_).read_bytes())
        except OSError as error:
            raise KinewaveError(f"cannot use --data-dir {settings.data_dir}: {error.strerror}") from error
        if model:
            self.models.add(model)
        self.orders = Orders(model=model.id if model else None, output=settings.output)
        """Replaced, under the engine's lock, once the engine has taken a change."""
        self.model = model
        self.shadow: ShadowScore | None = None
        self._precision = lru_cache(maxsize=2)(noise_precision)
        self._planning = threading.RLock()
        """Held while plans are worked out, which takes too long to hold up a stop for."""
        self.engine = Supervisor(settings, self._restore)
        self.monitor = Monitor(self.engine.shared, self.recorder)
        self._closing = threading.Event()
        self._recording_lock = threading.Lock()

    def run(self) -> None:
        """Watch the engine until `close`."""
        threading.Thread(target=self.monitor.run, args=(self._closing,), daemon=True).start()
        self.engine.watch()

    def close(self) -> None:
        """End the engine, and finish any recording."""
        self.engine.close()
        self._closing.set()
        self.monitor.catch_up()
        self.recorder.close(marked=False)

    def _plan(self, model: Model, disabled: frozenset[int]) -> Plan:
        dropped = disabled & model.used_channels
        return lay_out(without_channels(model, dropped, self._precision(model) if dropped else None), disabled)

    def _restore(self) -> None:
        self.engine.call("configure", self.orders.output)
        if not self.orders.running:
            self.engine.call("run", False)
        self.engine.call("disable", sorted(self.orders.disabled), None, None)
        if self.model:
            self.engine.call("use_model", self._plan(self.model, self.orders.disabled))
        if self.shadow:
            self.engine.call("use_shadow", self._plan(self.shadow.model, self.orders.disabled))
        if self.engine.restarts:
            self.engine.call("restarted")
        self.engine.call("admit")

    def set_running(self, running: bool) -> None:
        """Start or stop the output. A stop never fails: an engine that is not there yet begins stopped."""
        with self.engine.lock:
            self.orders = replace(self.orders, running=running)
            with suppress(UnavailableError):
                self.engine.call("run", running)
        log.info("Decoding %s", "started" if running else "stopped")

    def reset(self) -> None:
        """Restart the filter."""
        self.engine.call("reset")

    def configure(self, **changes: Any) -> OutputSettings:
        """Change some of the output settings."""
        with self.engine.lock:
            output = replace(self.orders.output, **changes)
            self.engine.call("configure", output)
            self.orders = replace(self.orders, output=output)
        log.info("Output settings: %s", output)
        return output

    def activate(self, model_id: str) -> Model:
        """Switch to a stored model at a bin's edge."""
        model = self.models.load(model_id)
        with self._planning:
            plan = self._plan(model, self.orders.disabled)
            with self.engine.lock:
                if self.model is None or self.model.id != model.id:
                    self.engine.call("use_model", plan)
                    self.orders = replace(self.orders, model=model.id, previous_model=self.orders.model)
                    self.model = model
                    log.info("Model %s is active", model.id)
        return model

    def set_shadow(self, model_id: str | None) -> None:
        """Run a stored model in shadow, or none."""
        score = ShadowScore(self.models.load(model_id)) if model_id is not None else None
        with self._planning:
            plan = self._plan(score.model, self.orders.disabled) if score else None
            with self.engine.lock:
                self.engine.call("use_shadow", plan)
                if self.shadow:
                    self.monitor.listeners.remove(self.shadow)
                self.monitor.catch_up()
                self.orders, self.shadow = replace(self.orders, shadow=model_id), score
                self.monitor.listeners.extend([score] if score else [])

    def disable(self, channels: frozenset[int]) -> None:
        """Switch these electrodes off, and all others on, between two bins."""
        with self._planning:
            models = self.model, self.shadow.model if self.shadow else None
            plans = [self._plan(model, channels) if model else None for model in models]
            with self.engine.lock:
                self.engine.call("disable", sorted(channels), *plans)
                self.orders = replace(self.orders, disabled=channels)
        log.info("Electrodes switched off: %s", ", ".join(map(str, sorted(channels))) or "none")

    def start_recording(self, name: str) -> str:
        """Begin a recording, and return its id."""
        with self._recording_lock:
            recording_id = self.recorder.open(name)
            try:
                self.engine.call("start_recording", recording_id)
            except KinewaveError:
                self.recorder.close(marked=False)
                raise
            self.monitor.catch_up()
        log.info("Recording %s started", recording_id)
        return recording_id

    def stop_recording(self) -> str:
        """End the recording, and return its id once its file is whole."""
        with self._recording_lock:
            if not (recording_id := self.recorder.active):
                raise ConflictError(self.recorder.error or "no recording is running")
            marked = False
            with suppress(KinewaveError):
                self.engine.call("stop_recording")
                marked = True
            self.monitor.catch_up()
            self.recorder.close(marked)
        log.info("Recording %s stopped", recording_id)
        return recording_id

    def counters(self) -> dict[str, int]:
        """Return every counter, by the names of `COUNTER_MEANINGS`."""
        words = self.engine.shared.counters.tolist()
        return {
            **dict(zip(COUNTERS, words[STREAM_COUNTERS_AT:], strict=False)),
            **dict(zip(ENGINE_COUNTERS, words, strict=False)),
            "off_pace_seconds": self.monitor.off_pace_seconds,
            "engine_restarts": self.engine.restarts,
        }

    def state(self) -> str:
        """Say in a word what the service is doing."""
        if not self.engine.ready.is_set():
            return "restarting" if self.engine.restarts else "starting"
        if not self.orders.running:
            return "stopped"
        return self.monitor.flow if self.model else "no_model"
