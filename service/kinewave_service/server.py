"""Run the service until it is told to stop."""

import asyncio
import errno
import os
import socket
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from types import FrameType

import uvicorn
from threadpoolctl import threadpool_limits

from kinewave.base.errors import KinewaveError
from kinewave.model.spec import Model
from kinewave.protocol.addresses import host_and_port
from kinewave.protocol.keys import load_token
from kinewave_service.api.app import make_app
from kinewave_service.control.channels import Channels
from kinewave_service.control.jobs import Jobs
from kinewave_service.control.service import Service
from kinewave_service.engine.process import on_ending_signals
from kinewave_service.monitoring.logs import start_logging
from kinewave_service.settings import Settings

_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


_TURN_S = 0.0002
"""How long a busy thread may keep the event loop, and so a Stop, waiting."""


class _Server(uvicorn.Server):
    """Keeps the engine assured that requests are being answered, and stops it as soon as the end is asked for."""

    def __init__(self, config: uvicorn.Config, service: Service) -> None:
        super().__init__(config)
        self._service = service

    async def on_tick(self, counter: int) -> bool:
        self._service.beat()
        return await super().on_tick(counter)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        await asyncio.to_thread(self._service.engine.close)  # First, to free any request that is waiting on it.
        await super().shutdown(sockets)

    def shut_down(self, *_: object) -> None:
        self._service.engine.dismiss()
        self.should_exit = True

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        self.shut_down()


def _take_input() -> int:
    """Move standard input to a descriptor of its own. On Windows, OpenBLAS cannot load while that is being read."""
    moved = os.dup(sys.stdin.fileno())
    with Path(os.devnull).open("rb") as nothing:
        os.dup2(nothing.fileno(), sys.stdin.fileno())
    return moved


def _listen(address: str) -> socket.socket:
    host, port = host_and_port(address, "--http")
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        cause = "the port is already in use" if error.errno == errno.EADDRINUSE else error.strerror
        raise KinewaveError(f"cannot bind --http {address}: {cause}") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # Accepted connections inherit it.
    return listener


def run_service(
    settings: Settings, model: Model | None, name: str, announce: Callable[[dict[str, str]], None], until_eof: bool
) -> None:
    """Serve. `announce` is given the addresses once they are bound."""
    start_logging(settings.log_level)
    lifeline = _take_input() if until_eof else None
    sys.setswitchinterval(_TURN_S)
    token = settings.token or (load_token(settings.keys) if settings.keys else None)
    os.environ.update(dict.fromkeys(_BLAS_THREADS, "1"))  # So that the engine never starts a pool.
    threadpool_limits(1)
    with _listen(settings.http) as listener, ThreadPoolExecutor(1) as watcher:
        service = Service(settings, model, name)
        channels, jobs = Channels(service), Jobs(service, settings.data_dir.resolve() / "jobs")
        threading.Thread(target=channels.watch, daemon=True).start()
        cleanly = False
        try:
            config = uvicorn.Config(
                make_app(service, channels, jobs, settings, token),
                log_config=None,
                access_log=False,
                lifespan="off",
                proxy_headers=False,
                ws_max_size=4096,
                ws_per_message_deflate=False,
                timeout_graceful_shutdown=1,
            )
            server = _Server(config, service)
            shut_down = server.shut_down
            on_ending_signals(shut_down)
            watching = watcher.submit(service.run)
            watching.add_done_callback(shut_down)
            if lifeline is not None:
                threading.Thread(target=lambda: shut_down(os.read(lifeline, 1)), daemon=True).start()
            host, port = listener.getsockname()[:2]
            bound = service.engine.settings
            http = f"http://{f'[{host}]' if ':' in host else host}:{port}"
            announce({"ingest": bound.ingest, "publish": bound.publish, "http": http})
            with suppress(KeyboardInterrupt):
                server.run([listener])
            cleanly = not (watching.done() and watching.exception())
        finally:
            service.close(cleanly)
            jobs.close()
        watching.result()
