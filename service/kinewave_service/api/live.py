"""The WebSocket of live estimates."""

import asyncio
import json
from collections import deque
from contextlib import suppress

import msgpack
from fastapi import APIRouter, WebSocket, WebSocketDisconnect

from kinewave.journal import Kind, Record
from kinewave_service.api.context import Current

router = APIRouter()

_BACKLOG = 256
"""A reader that falls further behind than this loses its oldest estimates."""


@router.websocket("/v1/estimates")
async def estimates(service: Current, socket: WebSocket) -> None:
    """Send each estimate as JSON text."""
    loop, waiting, backlog = asyncio.get_running_loop(), asyncio.Event(), deque[bytes](maxlen=_BACKLOG)

    def listen(records: list[Record]) -> None:
        backlog.extend([body for kind, _, body in records if kind == Kind.ESTIMATE])
        with suppress(RuntimeError):  # The loop has closed.
            loop.call_soon_threadsafe(waiting.set)

    async def forward() -> None:
        with suppress(WebSocketDisconnect, RuntimeError):
            while await waiting.wait():
                waiting.clear()
                while backlog:
                    await socket.send_text(json.dumps(msgpack.unpackb(backlog.popleft())))

    service.monitor.listeners.append(listen)
    try:
        await socket.accept()
        sender = asyncio.create_task(forward())
        while (await socket.receive())["type"] != "websocket.disconnect":
            pass
        sender.cancel()
    finally:
        service.monitor.listeners.remove(listen)
