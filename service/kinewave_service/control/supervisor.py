"""Start the engine's process, talk to it, and start it again if it dies or hangs."""

import logging
import multiprocessing
import pickle
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any

from kinewave.base.errors import KinewaveError
from kinewave_service.engine.process import run_engine
from kinewave_service.engine.shared import Shared
from kinewave_service.errors import ConflictError, UnavailableError
from kinewave_service.settings import Settings

log = logging.getLogger("kinewave")

_WARM_TIMEOUT_S = 600.0
_ANSWER_TIMEOUT_S = 5.0
_RETRY_S = 1.0
_PING_S = 1.0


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
        self._process: BaseProcess
        self._pipe: Connection
        self._launch()

    @property
    def pid(self) -> int | None:
        """The engine's process id."""
        return self._process.pid

    def _launch(self) -> None:
        """Start a process, and wait until it has bound its ports."""
        with self.lock:  # So that `close` either prevents this process or ends it.
            if self._closing.is_set():
                raise UnavailableError("the service is closing")
            self._pipe, theirs = self._context.Pipe()
            process = self._context.Process(
                target=run_engine, args=(self.settings, self.shared.arrays, theirs), name="kinewave-engine"
            )
            with theirs:
                process.start()
            self._process = process
        self.settings = replace(self.settings, **self._answer(_WARM_TIMEOUT_S))

    def _answer(self, timeout_s: float) -> Any:
        try:
            if not self._pipe.poll(timeout_s):
                log.error("The engine has not answered for %g s, so it is being replaced", timeout_s)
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
            return self._answer(_ANSWER_TIMEOUT_S)

    def watch(self) -> None:
        """Keep an engine running until `close`. Raise if the first one never gets ready."""
        while True:
            try:
                self._answer(_WARM_TIMEOUT_S)
                with self.lock:
                    self._reachable = True
                    self._restore()
                    self.ready.set()
                while self._process.is_alive():
                    self._process.join(_PING_S)
                    self.call("ping")
            except KinewaveError:
                if not (self.ready.is_set() or self.restarts or self._closing.is_set()):
                    raise
            self.ready.clear()
            self._end_process(0)
            if self._closing.is_set():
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
        with self.lock:
            self._reachable = False
            self._process.join(grace_s)
            self._process.kill()
            self._process.join()

    def close(self) -> None:
        """Let the engine send a last zero, and end it."""
        self._closing.set()
        with self.lock:
            if self._reachable:
                with suppress(OSError):
                    self._pipe.send(("quit", b""))
            self._end_process(1.0 if self._reachable else 0)
