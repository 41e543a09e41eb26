"""The engine's process, from its first line to its last."""

import gc
import os
import pickle
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable
from multiprocessing.connection import Connection
from time import perf_counter_ns, sleep
from typing import Any

from kinewave.base.errors import KinewaveError
from kinewave_service.engine.priority import prioritise_loop_thread, prioritise_process
from kinewave_service.engine.shared import (
    ENGINE_BEATS,
    MESSAGES,
    PARENT_BEATS,
    PARENT_TIMEOUTS,
    QUITTING,
    STOPPED,
    Shared,
)
from kinewave_service.engine.sockets import Sockets
from kinewave_service.settings import Settings

_LAST_WORDS_S = 0.5
_TURN_S = 0.0002
"""How long the thread that learns may keep a bin waiting."""
_PARENT_TIMEOUT_NS = 1_500_000_000
_LONGEST_DEFERRAL_NS = 100_000_000
_HOUSEKEEPING_NS = 1_000_000_000
_LEVELS_EVERY_NS = 2_000_000_000


def on_ending_signals(handler: Callable[[], object]) -> None:
    """Call this at SIGTERM or SIGHUP, unless `nohup` has said to ignore it."""
    for name in ("SIGTERM", "SIGHUP"):
        if (number := getattr(signal, name, None)) and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda *_: handler())


def _listen(parent: Connection, inbox: deque[tuple[str, bytes, int]], ending: threading.Event) -> None:
    """Queue the parent's commands. When the parent is gone, so is this process, whatever state it is in."""
    try:
        while True:
            name, arguments = parent.recv()
            inbox.append((name, arguments, perf_counter_ns()))
    except (EOFError, OSError):
        ending.set()
        sleep(_LAST_WORDS_S)
        os._exit(0)


def _serve(
    settings: Settings, sockets: Sockets, shared: Shared, parent: Connection, inbox: deque[Any], ending: threading.Event
) -> None:
    # Imported only now, so that a port in use is reported before the seconds that these can take.
    from threadpoolctl import threadpool_limits

    from kinewave.base.compiled import COMPILING, before_compiling
    from kinewave_service.engine.commands import DEFERRED, Commands
    from kinewave_service.engine.loop import Engine
    from kinewave_service.engine.rehearsal import Rehearsal

    if settings.log_level.upper() in ("DEBUG", "INFO"):
        before_compiling(lambda: print(f"The engine is {COMPILING}", file=sys.stderr, flush=True))
    rehearsal = Rehearsal(sockets)
    before_compiling(None)
    shared.touch()
    threadpool_limits(1)
    sys.setswitchinterval(_TURN_S)
    engine = Engine(sockets, shared)
    commands = Commands(engine)
    # A message makes no cycles. What little else does is collected while no rig is streaming.
    gc.collect()
    gc.freeze()
    gc.disable()
    prioritise_loop_thread(settings)
    parent.send((None, None))

    def obey() -> None:
        name, arguments, _ = inbox.popleft()
        engine.obey_stop()
        try:
            parent.send((getattr(commands, name)(*pickle.loads(arguments)), None))
        except KinewaveError as error:
            parent.send((None, str(error)))

    # A rig that is already waiting must not be welcomed with no model.
    words = shared.counters
    while not (commands.admitting or words[QUITTING] or ending.is_set()):
        words[ENGINE_BEATS] += 1
        obey() if inbox else sleep(0.001)

    tidied_ns, beats, beat_ns, noted, noted_ns = 0, -1, 0, words[MESSAGES], 0
    for closed in engine.turns(settings, rehearsal.run):
        now_ns = perf_counter_ns()
        words[ENGINE_BEATS] += 1
        if words[QUITTING] or ending.is_set():
            words[STOPPED] = 1
            engine.halt(None)
            engine.coach.keep()
            engine.note_levels()
            return
        if words[PARENT_BEATS] != beats:
            beats, beat_ns = words[PARENT_BEATS], now_ns
        elif now_ns > beat_ns + _PARENT_TIMEOUT_NS and not words[STOPPED]:
            words[STOPPED] = 1
            words[PARENT_TIMEOUTS] += 1
        while inbox:
            name, _, queued_ns = inbox[0]
            if name in DEFERRED and engine.live and not closed and now_ns < queued_ns + _LONGEST_DEFERRAL_NS:
                break
            obey()
        if now_ns > tidied_ns + _HOUSEKEEPING_NS and (closed or not engine.live or engine.coach.goal):
            tidied_ns = now_ns
            sockets.connections()
            engine.look_for_rig(now_ns)
            if words[MESSAGES] != noted and (now_ns > noted_ns + _LEVELS_EVERY_NS or not engine.live):
                noted, noted_ns = words[MESSAGES], now_ns
                engine.note_levels()
            if not engine.live:
                gc.collect()


def run_engine(settings: Settings, arrays: tuple[Any, Any], parent: Connection) -> None:
    """Answer with the bound addresses, then again when warm, then once for each command."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group; the parent decides.
    inbox: deque[tuple[str, bytes, int]] = deque()
    ending = threading.Event()
    on_ending_signals(ending.set)
    threading.Thread(target=_listen, args=(parent, inbox, ending), daemon=True).start()
    try:
        prioritise_process(settings)
        sockets = Sockets(settings)
    except KinewaveError as error:
        parent.send((None, str(error)))
        os._exit(2)
    try:
        parent.send((sockets.addresses(), None))
        _serve(settings, sockets, Shared(*arrays), parent, inbox, ending)
    except ConnectionError:
        pass  # The parent died while it was being answered.
    sockets.close()
    os._exit(0)
