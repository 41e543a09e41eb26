"""The WebSocket of live estimates."""

import asyncio
import json
from collections import deque
from contextlib import suppress

import numpy as np
from fastapi import APIRouter, WebSocket, WebSocketDisconnect

from kinewave.protocol import wire
from kinewave.protocol.journal import Kind, Record
from kinewave_service.api.context import Current

router = APIRouter()

_BACKLOG = 256
"""A reader that falls further behind than this loses its oldest estimates."""


def _as_json(frame: bytes) -> str | None:
    message = wire.unpack(frame)
    if message["type"] != "kinematics":
        return json.dumps(message) if message["type"] == "estimate" else None
    newest = wire.parse_kinematics(message)[-1:]
    known = {name: values[0].tolist() for name, values in newest.quantities().items() if np.isfinite(values).all()}
    return json.dumps({"type": "kinematics", "time_ns": int(newest.time_ns[0]), **known})


@router.websocket("/v1/estimates")
async def estimates(service: Current, socket: WebSocket, kinematics: bool = False) -> None:
    """Send each estimate as JSON text; if asked, also the newest sample of the rig's kinematics at each poll."""
    loop, waiting, backlog = asyncio.get_running_loop(), asyncio.Event(), deque[bytes](maxlen=_BACKLOG)

    def listen(records: list[Record]) -> None:
        backlog.extend([body for kind, _, body in records if kind == Kind.ESTIMATE])
        if kinematics:
            frames = [body for kind, _, body in records if kind == Kind.ACCEPTED and b"kinematics" in body]
            backlog.extend(frames[-1:])
        with suppress(RuntimeError):  # The loop has closed.
            loop.call_soon_threadsafe(waiting.set)

    async def forward() -> None:
        with suppress(WebSocketDisconnect, RuntimeError):
            while await waiting.wait():
                waiting.clear()
                while backlog:
                    if text := _as_json(backlog.popleft()):
                        await socket.send_text(text)

    service.monitor.listeners.append(listen)
    try:
        await socket.accept()
        sender = asyncio.create_task(forward())
        while (await socket.receive())["type"] != "websocket.disconnect":
            pass
        sender.cancel()
    finally:
        service.monitor.listeners.remove(listen)
