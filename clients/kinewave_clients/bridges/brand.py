"""Be a node of a BRAND graph: take voltage or binned values from one Redis stream, and add estimates to another."""

import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from kinewave.base.arrays import Array
from kinewave.base.errors import KinewaveError, import_extra
from kinewave_clients.bridges.samples import SampleForwarder
from kinewave_clients.bridges.stages import Source
from kinewave_clients.messages import STATE_CODES, Estimate

_BLOCK_MS, _AT_ONCE, _KEPT_ENTRIES = 20, 100, 100_000
_RETRY_S, _TIMEOUT_S, _COUNT_S = 0.1, 2.0, 1.0


@dataclass(frozen=True, kw_only=True)
class Graph:
    """Where the samples are, and what they are."""

    stream: str
    """The Redis stream to read."""
    channels: int
    """How many each sample has. They are numbered from 1."""
    sample_rate: float
    """Samples a second. Up to 1,000 they are binned values, and above that voltage."""
    url: str = "redis://127.0.0.1:6379"
    """The server, or unix:///PATH for its socket."""
    field: str = "samples"
    """The field of each entry that holds the array's bytes."""
    dtype: Literal["int8", "uint8", "int16", "uint16", "int32", "float32", "float64"] = "int16"
    """The array's type."""
    channels_in: Literal["rows", "columns"] = "columns"
    """In an entry of several samples: columns if it is samples x channels, rows if it is channels x samples."""
    gain_uv: float = 1.0
    """The microvolts in one unit of voltage."""
    out_stream: str = "kinewave"
    """The Redis stream to add estimates to."""

    def block(self, fields: dict[bytes, bytes]) -> Array:
        """Return an entry's samples × channels."""
        if (raw := fields.get(self.field.encode())) is None:
            names = ", ".join(name.decode(errors="replace") for name in fields)
            raise KinewaveError(
                f"the entries of {self.stream!r} have no field {self.field!r}, only: {names}; see --field"
            )
        if len(raw) % (self.channels * np.dtype(self.dtype).itemsize):
            raise KinewaveError(
                f"an entry's {len(raw):,} bytes are not whole samples of {self.channels} {self.dtype} channels"
            )
        values = np.frombuffer(raw, self.dtype)
        return values.reshape(self.channels, -1).T if self.channels_in == "rows" else values.reshape(-1, self.channels)


def _order(entry_id: bytes) -> list[int]:
    return [int(part) for part in entry_id.split(b"-")]


class Bridge:
    """It reads only new entries. Those that came while it was away are too old to act on, and count as lost."""

    def __init__(self, graph: Graph) -> None:
        self._redis, self._graph = import_extra("redis", "redis", "the Redis bridge"), graph
        if not 1 <= graph.channels <= 65535 or graph.stream == graph.out_stream:
            raise KinewaveError("--channels must be from 1 to 65535, and --out-stream differ from --stream")
        try:
            never_again = self._redis.retry.Retry(self._redis.backoff.NoBackoff(), 0)
            timeouts = {"socket_timeout": _TIMEOUT_S, "socket_connect_timeout": _TIMEOUT_S}
            self._server = self._redis.Redis.from_url(graph.url, protocol=2, retry=never_again, **timeouts)
        except ValueError as error:
            raise KinewaveError(f"--url: {error}") from None
        self._added: int | None = None
        """How many entries the stream had been given when the last one that was read came."""
        self._syncs: deque[tuple[float, bytes]] = deque(maxlen=1000)

    def _publish(self, estimates: list[Estimate]) -> None:
        for estimate in estimates:
            while len(self._syncs) > 1 and self._syncs[0][0] < estimate.time_ns:
                self._syncs.popleft()
            fields = {
                "samples": np.array(estimate.value, "<f4").tobytes(),
                "state": np.uint8(STATE_CODES[estimate.state]).tobytes(),
                "ts": np.uint64(time.monotonic_ns()).tobytes(),
                "sync": self._syncs[0][1] if self._syncs else b"{}",
            }
            self._server.xadd(self._graph.out_stream, fields, maxlen=_KEPT_ENTRIES)

    def _latest(self) -> tuple[bytes, int | None]:
        """Return the stream's last id, and how many entries it has ever had, which Redis tells from version 7."""
        info: Any = self._server.xinfo_stream(self._graph.stream) if self._server.exists(self._graph.stream) else {}
        return info.get("last-generated-id", b"0-0"), info.get("entries-added", None if info else 0)

    def _count_lost(self, added: int | None, out: SampleForwarder) -> None:
        if added is not None and self._added is not None:
            out.lose(added - self._added, "entries of the Redis stream were lost")
        self._added = added

    def _follow(self, out: SampleForwarder) -> None:
        """Return if the stream is deleted or starts again."""
        graph, (last, added), count, counted_at = self._graph, self._latest(), 0, time.monotonic()
        self._count_lost(added, out)
        self._syncs.clear()
        out.begin(Source(graph.sample_rate, tuple(range(1, graph.channels + 1)), graph.gain_uv))
        print(f"Following {graph.stream!r}", flush=True)
        while True:
            for _, entries in self._server.xread({graph.stream: last}, _AT_ONCE, _BLOCK_MS):
                blocks, first, last = [graph.block(fields) for _, fields in entries], count, entries[-1][0]
                for block, (_, fields) in zip(blocks, entries, strict=True):
                    count += len(block)
                    self._syncs.append((round(count * 1e9 / graph.sample_rate), fields.get(b"sync", b"{}")))
                self._added = None if self._added is None else self._added + len(entries)
                out.samples(first, np.concatenate(blocks))
            self._publish(out.estimates())
            if time.monotonic() > counted_at + _COUNT_S:
                (newest, added), counted_at = self._latest(), time.monotonic()
                if _order(newest) < _order(last):
                    return
                if newest == last:  # Otherwise some are only still to be read.
                    self._count_lost(added, out)

    def run(self, out: SampleForwarder) -> None:
        """Run until interrupted, waiting for the server whenever it is away."""
        errors = self._redis.exceptions
        try:
            while True:
                try:
                    self._publish(out.halt("the source has gone") if self._server.ping() else [])
                    self._follow(out)
                except (errors.AuthenticationError, errors.ResponseError) as error:
                    raise KinewaveError(f"Redis refuses: {error}") from None
                except (errors.ConnectionError, errors.TimeoutError) as error:
                    out.report("waiting for the Redis server", f": {error}")
                    time.sleep(_RETRY_S)
        finally:
            with suppress(errors.RedisError):
                self._publish(out.halt("the bridge has ended"))
