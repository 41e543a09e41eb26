"""Which electrodes are switched off: by hand, or automatically while they are unhealthy."""

import logging
import threading
import time
from dataclasses import replace
from typing import Any, cast

from kinewave.base.errors import KinewaveError
from kinewave_service.control.service import Service
from kinewave_service.errors import NotFoundError
from kinewave_service.monitoring.health import Health, Reading, Verdict
from kinewave_service.monitoring.mismatches import mismatches

log = logging.getLogger("kinewave")

_FAULTS = ("silent", "noisy", "shifted")
_MOST_DROPPED_SHARE = 0.5
"""If more than this is unhealthy, the cause is not in the electrodes, and dropping them would not mend it."""
_HEALTHY_CHECKS = 10
_LEAST_WAIT_S, _LOOK_S = 0.02, 2.0


class Channels:
    """Joins the electrodes' health to the service."""

    def __init__(self, service: Service) -> None:
        self._service, self._health = service, Health()
        self._automatic: dict[int, int] = {}
        """Those that were dropped automatically, and how many checks each has since passed in a row."""
        self._insisted: set[int] = set()
        """Those that a user switched on although unhealthy."""
        self._lock, self._reading = threading.RLock(), threading.Lock()
        self.mismatches: list[str] = []
        self._looked_at: object = None
        service.monitor.listeners.append(self._health)

    def _readings(self) -> tuple[dict[int, Reading], dict[int, dict[str, Any]], set[int]]:
        """Join the engine's verdicts to the monitor's. One thread at a time does, so that Stop gets its turn."""
        model, failures = self._service.model, self._service.monitor.failures
        with self._reading:
            trained = model.trained_channels if model else {}
            readings = self._health.readings(trained)
            self.mismatches = mismatches(readings, model) if model else []
            for channel in failures.keys() & readings.keys():
                readings[channel] = replace(readings[channel], verdict=cast("Verdict", failures[channel]))
            return readings, trained, model.used_channels if model else set()

    def look_for_mismatches(self) -> None:
        """Bring `mismatches` up to date, and log any."""
        if self._looked_at != (seen := (self._health.version, self._service.model)):
            self._looked_at = seen
            self._readings()
            for mismatch in self.mismatches:
                self._service.monitor.warn(mismatch, mismatch)

    def describe(self) -> list[dict[str, Any]]:
        """List every electrode of the latest stream, or that the model knows."""
        (readings, trained, used), disabled = self._readings(), self._service.orders.disabled
        return [
            {
                "id": channel,
                "enabled": channel not in disabled,
                "automatic": channel in self._automatic,
                "left_out": channel in self._service.monitor.failures,
                "in_model": channel in used,
                "health": reading.verdict,
                "rate_hz": reading.rate_hz,
                "size": reading.size,
                "binned": reading.binned,
                "trained_binned": trained.get(channel, {}).get("binned"),
                "trained_rate_hz": trained.get(channel, {}).get("rate_hz"),
                "trained_size": trained.get(channel, {}).get("size"),
            }
            for channel, reading in sorted((dict.fromkeys(disabled, Reading()) | readings).items())
        ]

    def waveforms(self) -> dict[int, list[list[float]]]:
        """Return a few recent snippets of each electrode."""
        return self._health.waveforms()

    def switch(self, channel: int, enabled: bool) -> dict[str, Any]:
        """Switch one by hand. Off holds until it is switched again; on, for as long as its present fault lasts."""
        with self._lock:
            described = next((one for one in self.describe() if one["id"] == channel), None)
            if described is None:
                raise NotFoundError(f"channel {channel} is not in the model, and has sent nothing")
            disabled = self._service.orders.disabled
            self._service.disable(disabled - {channel} if enabled else disabled | {channel})
            self._automatic.pop(channel, None)
            self._insisted -= {channel}
            self._insisted |= {channel} if enabled and described["health"] in _FAULTS else set()
        return described | {"enabled": enabled, "automatic": False}

    def disable_only(self, disabled: frozenset[int]) -> None:
        """Set by hand all that are off."""
        with self._lock:
            switched_on = self._service.orders.disabled - disabled
            self._service.disable(disabled)
            self._insisted = (self._insisted | switched_on) - disabled
            self._automatic.clear()

    def _check(self) -> None:
        readings, _, used = self._readings()
        faulty = {channel for channel in used if channel in readings and readings[channel].verdict in _FAULTS}
        # When a whole array goes quiet, its busiest electrodes are called silent first.
        fading = {channel for channel in used if channel in readings and readings[channel].fading}
        with self._lock:
            self._insisted &= faulty
            passed = {channel: 0 if channel in faulty else count + 1 for channel, count in self._automatic.items()}
            recovered = {channel for channel, count in passed.items() if count >= _HEALTHY_CHECKS}
            failed = (
                faulty - self._service.orders.disabled - self._insisted
                if self._service.orders.output.auto_drop
                else set()
            )
            if failed and len(faulty | fading) > _MOST_DROPPED_SHARE * len(used):
                self._service.monitor.warn("array", "Over half of the electrodes look unhealthy, so none is dropped")
                failed = set()
            if failed or recovered:
                self._service.disable((self._service.orders.disabled | failed) - recovered)
            self._automatic = {one: count for one, count in passed.items() if one not in recovered} | dict.fromkeys(
                failed, 0
            )

    def watch(self) -> None:
        """For as long as the process lives, drop electrodes if `auto_drop` is set, and restore those it dropped."""
        looked = 0.0
        while self._health.updated.wait():
            self._health.updated.clear()
            if self._service.orders.output.auto_drop or self._automatic:
                try:
                    self._check()
                except KinewaveError as error:
                    self._service.monitor.warn("auto_drop", f"Electrodes could not be dropped: {error}")
            if time.monotonic() > looked + _LOOK_S:
                looked = time.monotonic()
                self.look_for_mismatches()
            time.sleep(_LEAST_WAIT_S)
