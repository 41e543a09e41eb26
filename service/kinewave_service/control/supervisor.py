"""Start the engine's process, talk to it, and start it again if it dies or hangs."""

import logging
import multiprocessing
import pickle
import threading
from collections.abc import Callable
from dataclasses import replace
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any

from kinewave.base.errors import KinewaveError
from kinewave_service.engine.process import run_engine
from kinewave_service.engine.shared import ENGINE_BEATS, QUITTING, STOPPED, Shared
from kinewave_service.errors import ConflictError, UnavailableError
from kinewave_service.settings import Settings

log = logging.getLogger("kinewave")

_WARM_TIMEOUT_S = 600.0
_RETRY_S = 1.0
_LOOK_S = 0.1
_LOOKS_UNTIL_FROZEN, _LOOKS_UNTIL_HUNG = 10, 50


class Supervisor:
    """Owns the engine. `restore` gives a new one the state that it should have."""

    def __init__(self, settings: Settings, restore: Callable[[], None]) -> None:
        self._context = multiprocessing.get_context("spawn")
        self.shared = Shared.allocate(self._context)
        self.settings = settings
        self.lock = threading.RLock()
        """Held across a command and the note of its result, so that a restart sees both or neither."""
        self.ready = threading.Event()
        self.restarts = 0
        self.last_failure: str | None = None
        self._restore = restore
        self._closing = threading.Event()
        self._reachable = False
        self._still_looks = 0
        self._launching = threading.Lock()
        self._process: BaseProcess
        self._pipe: Connection
        self._launch()

    @property
    def pid(self) -> int | None:
        """The engine's process id."""
        return self._process.pid

    @property
    def is_frozen(self) -> bool:
        """Whether the engine's loop has not turned for a second."""
        return self._still_looks >= _LOOKS_UNTIL_FROZEN

    def _watch_beats(self) -> None:
        """Kill an engine that hangs. This takes no lock, and so frees whoever is waiting on it while holding one.

        Looks are counted, not time, so that a parent which was itself frozen does not blame the engine.
        """
        beats = 0
        while not self._closing.wait(_LOOK_S):
            before, beats = beats, self.shared.counters[ENGINE_BEATS]
            self._still_looks = self._still_looks + 1 if self._reachable and beats == before else 0
            if self._still_looks == _LOOKS_UNTIL_HUNG:
                log.error("The engine has hung for %g s, so it is being replaced", _LOOK_S * _LOOKS_UNTIL_HUNG)
                self._process.kill()

    def _launch(self) -> None:
        """Start a process, and wait until it has bound its ports."""
        with self._launching:  # So that `close` either prevents this process or ends it.
            if self._closing.is_set():
                raise UnavailableError("the service is closing")
            self._pipe, theirs = self._context.Pipe()
            process = self._context.Process(
                target=run_engine, args=(self.settings, self.shared.arrays, theirs), name="kinewave-engine"
            )
            with theirs:
                process.start()
            self._process = process
        self.settings = replace(self.settings, **self._answer())

    def _answer(self) -> Any:
        try:
            if not self._pipe.poll(_WARM_TIMEOUT_S):
                self._process.kill()
            result, error = self._pipe.recv()
        except (EOFError, OSError):
            self._reachable = False
            raise UnavailableError("the engine has stopped") from None
        if error:
            raise ConflictError(error)
        return result

    def call(self, command: str, *arguments: object) -> Any:
        """Run a method of the engine's `Commands`."""
        # Pickled twice, so that the engine's listening thread only copies bytes.
        message = command, pickle.dumps(arguments, pickle.HIGHEST_PROTOCOL)
        with self.lock:
            try:
                if not self._reachable:
                    raise BrokenPipeError
                self._pipe.send(message)
            except OSError:
                raise UnavailableError("the engine is starting; try again in a moment") from None
            return self._answer()

    def watch(self) -> None:
        """Keep an engine running until `close`. Raise if the first one never gets ready."""
        threading.Thread(target=self._watch_beats, daemon=True).start()
        while True:
            try:
                self._answer()
                with self.lock:
                    self._reachable = True
                    self._restore()
                    self.ready.set()
                wait([self._process.sentinel])
            except KinewaveError:
                if not (self.ready.is_set() or self.restarts or self.shared.counters[QUITTING]):
                    raise
            self.ready.clear()
            self._end_process(0)
            with self.lock:  # Whoever was talking to it has now been told.
                self._pipe.close()
            if self._closing.is_set() or self.shared.counters[QUITTING]:
                return
            self.restarts += 1
            self.last_failure = f"the engine ended with status {self._process.exitcode}"
            log.error("The engine ended with status %s; starting another", self._process.exitcode)
            if not self._relaunch():
                return

    def _relaunch(self) -> bool:
        while not self._closing.is_set():
            try:
                self._launch()
            except (KinewaveError, OSError) as error:
                self.last_failure = str(error)
                log.error("The engine could not start: %s", error)
                self._closing.wait(_RETRY_S)
            else:
                return True
        return False

    def _end_process(self, grace_s: float) -> None:
        with self._launching:
            self._reachable = False
            self._process.join(grace_s)
            self._process.kill()
            self._process.join()

    def dismiss(self) -> None:
        """Have the engine send a last zero and end. This never waits, so a signal handler may call it."""
        self.shared.counters[STOPPED] = self.shared.counters[QUITTING] = 1

    def close(self) -> None:
        """Dismiss the engine, and see that it ends."""
        self.dismiss()
        self._closing.set()
        self._end_process(1.0 if self._reachable else 0)
