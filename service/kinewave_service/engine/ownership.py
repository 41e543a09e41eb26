"""Which rig may have the stream."""

from collections import deque

from kinewave.protocol.wire import Hello, RefusalError

_REMEMBERED = 64


class Ownership:
    """Another rig may follow one that pauses. But a replay, or a rig that was displaced, waits until it leaves."""

    def __init__(self) -> None:
        self.peer: bytes | None = None
        self._hello = Hello()
        self._took_over = False
        self._displaced: deque[bytes] = deque(maxlen=_REMEMBERED)

    def check(self, peer: bytes, hello: Hello, live: bool, connections: int) -> None:
        """Refuse a hello while the stream is another's."""
        if self.peer in (None, peer) or hello.takeover or connections < 2:
            return
        if live or self._took_over or (not self._hello.replay and (hello.replay or peer in self._displaced)):
            doing, name = "is streaming" if live else "has paused, but is still connected", self._hello.name
            raise RefusalError("busy", f"another rig ({name or 'unnamed'}) {doing}; stop it, or set takeover in hello")

    def grant(self, peer: bytes, hello: Hello, live: bool, connections: int) -> None:
        """Give a peer the stream."""
        if peer != self.peer:
            self._took_over = hello.takeover and live and connections > 1 and not hello.replay
            self._displaced.extend([self.peer] if self.peer else [])
        self.peer, self._hello = peer, hello
