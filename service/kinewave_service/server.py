"""Run the service until it is told to stop."""

import errno
import logging
import os
import socket
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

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
from kinewave_service.settings import Settings

_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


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
    settings: Settings, model: Model | None, announce: Callable[[dict[str, str]], None], until_eof: bool
) -> None:
    """Serve. `announce` is given the addresses once they are bound."""
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("kinewave").setLevel(settings.log_level.upper())
    token = settings.token or (load_token(settings.keys) if settings.keys else None)
    os.environ.update(dict.fromkeys(_BLAS_THREADS, "1"))  # So that the engine never starts a pool.
    threadpool_limits(1)
    with _listen(settings.http) as listener, ThreadPoolExecutor(1) as watcher:
        service = Service(settings, model)
        channels, jobs = Channels(service), Jobs(service, settings.data_dir.resolve() / "jobs")
        threading.Thread(target=channels.watch, daemon=True).start()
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
            server = uvicorn.Server(config)

            def shut_down(_: object) -> None:
                server.should_exit = True

            watching = watcher.submit(service.run)
            watching.add_done_callback(shut_down)
            if until_eof:
                threading.Thread(target=lambda: shut_down(os.read(sys.stdin.fileno(), 1)), daemon=True).start()
            host, port = listener.getsockname()[:2]
            bound = service.engine.settings
            http = f"http://{f'[{host}]' if ':' in host else host}:{port}"
            announce({"ingest": bound.ingest, "publish": bound.publish, "http": http})
            with suppress(KeyboardInterrupt):
                server.run([listener])
        finally:
            service.close()
            jobs.close()
        watching.result()
