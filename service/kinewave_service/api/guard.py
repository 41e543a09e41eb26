"""Who may use the API: checks of Host, Origin, the bearer token and the body's size."""

import ipaddress
import secrets
from urllib.parse import urlsplit

from starlette.datastructures import Headers, QueryParams
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from kinewave.model.file import MAX_MODEL_BYTES
from kinewave.protocol.addresses import host_and_port, is_loopback
from kinewave_service.settings import Settings

MAX_BODY_BYTES = 64 * 1024
_OPEN_PATHS = ("/", "/healthz", "/docs", "/openapi.json")
"""These, and the dashboard's files, hold nothing of an experiment and need no token."""
_HEADERS = [(b"x-frame-options", b"DENY"), (b"x-content-type-options", b"nosniff")]


def _is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


class Guard:
    """ASGI middleware for requests and WebSockets alike."""

    def __init__(self, app: ASGIApp, settings: Settings, token: str | None) -> None:
        self._app, self._token = app, token
        bound = host_and_port(settings.http, "--http")[0]
        self._on_network = not is_loopback(bound)
        self._hosts = {bound, *(host.lower() for host in settings.allow_host)}
        self._origins = {origin.rstrip("/").lower() for origin in settings.allow_origin}

    def _knows_host(self, header: str) -> bool:
        """Refuse names that are not ours: a foreign page can point its own at this machine."""
        try:
            host = urlsplit(f"//{header}").hostname or ""
        except ValueError:
            return False
        return is_loopback(host) or host in self._hosts or (self._on_network and _is_address(host))

    def _refusal(self, scope: Scope, headers: Headers) -> tuple[int, str] | None:
        host, origin, path = headers.get("host", "").lower(), headers.get("origin"), scope["path"]
        if not self._knows_host(host):
            return 403, "this Host is not allowed; see --allow-host"
        if origin is not None and origin.lower() not in {*self._origins, f"http://{host}", f"https://{host}"}:
            return 403, "pages from this Origin are not allowed; see --allow-origin"
        is_open = path in _OPEN_PATHS or path.startswith("/static/") or scope.get("method") == "OPTIONS"
        if self._token and not is_open:
            scheme, _, given = headers.get("authorization", "").partition(" ")
            if scope["type"] == "websocket" and not given:  # A browser cannot set a WebSocket's headers.
                scheme, given = "bearer", QueryParams(scope["query_string"]).get("token", "")
            if scheme.lower() != "bearer" or not secrets.compare_digest(given.encode(), self._token.encode()):
                return 401, "a valid bearer token is needed"
        return None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Refuse the request, or pass it on with its body's size watched."""
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        headers = Headers(scope=scope)
        refusal = self._refusal(scope, headers)
        if scope["type"] == "websocket":
            return await (send({"type": "websocket.close"}) if refusal else self._app(scope, receive, send))
        limit = MAX_MODEL_BYTES if scope["path"] == "/v1/models" else MAX_BODY_BYTES
        too_large = f"the body is over the limit of {limit:,} bytes"
        if not refusal and int(headers.get("content-length", 0)) > limit:
            refusal = 413, too_large
        if refusal:
            challenge = {"WWW-Authenticate": "Bearer"} if refusal[0] == 401 else None
            return await JSONResponse({"detail": refusal[1]}, refusal[0], challenge)(scope, receive, send)
        received = 0

        async def limited() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > limit:
                raise HTTPException(413, too_large)
            return message

        async def marked(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message.get("headers", ()), *_HEADERS]
            await send(message)

        return await self._app(scope, limited, marked)
