"""`kinewave bridge ...`."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Annotated

from cyclopts import App, Parameter

from kinewave.base.clock import MILLISECOND_NS
from kinewave.base.errors import KinewaveError
from kinewave.cli.detecting import USUAL_RECIPE, Detecting
from kinewave.protocol.addresses import host_and_port
from kinewave.protocol.wire import DEFAULT_INGEST, DEFAULT_PUBLISH
from kinewave_clients.bridges import blackrock, brand, lsl, open_ephys, udp
from kinewave_clients.bridges.forwarding import Forwarder
from kinewave_clients.bridges.open_ephys_voltage import BlockJoiner
from kinewave_clients.bridges.samples import SampleForwarder
from kinewave_clients.cli import TIMEOUT_S, Ingest, Keys
from kinewave_clients.rig import Rig
from kinewave_clients.subscriber import Subscriber

bridge = App(name="bridge")

Grace = Annotated[float, Parameter(help="How long to wait for late spikes before closing a bin. It adds to latency.")]


@contextmanager
def _connected(name: str, ingest: str, keys: Path | None, echo: bool) -> Iterator[Rig]:
    with (
        Rig(ingest, name=f"{name} bridge", echo=echo, keys=keys, timeout_s=TIMEOUT_S) as rig,
        suppress(KeyboardInterrupt),
    ):
        print(f"Bridging {name} to {ingest}; Ctrl-C ends it", flush=True)
        yield rig


@contextmanager
def _forwarding(name: str, ingest: str, keys: Path | None, grace_ms: float, coast_s: float) -> Iterator[Forwarder]:
    if not (0 <= grace_ms <= 500 and 0 <= coast_s <= 3600):
        raise KinewaveError("--grace-ms must be from 0 to 500, and --coast-s from 0 to 3600")
    with (
        _connected(name, ingest, keys, False) as rig,
        closing(Forwarder(rig, round(grace_ms * MILLISECOND_NS), round(coast_s * 1e9))) as out,
    ):
        yield out


@bridge.command(name="open-ephys")
def _open_ephys(
    *,
    source: str = "tcp://127.0.0.1:5556",
    ingest: Ingest = DEFAULT_INGEST,
    grace_ms: Grace = 30.0,
    coast_s: float = 2.0,
    stream: str | None = None,
    sample_rate: float | None = None,
    electrodes: str = "",
    detect: bool = False,
    recipe: Detecting = USUAL_RECIPE,
    keys: Keys = None,
) -> None:
    """Forward spikes from the Open Ephys GUI's ZMQ Interface or Event Broadcaster plugin.

    Args:
        source: The plugin's address: by default, port 5556 for ZMQ Interface and 5557 for Event Broadcaster.
        coast_s: With no continuous data to give the time, how long a silence lasts before it counts as a stop.
        stream: The data stream to follow, if there are several: a name, or a number in Event Broadcaster's binary form.
        sample_rate: In Hz, if the messages do not give it.
        electrodes: The electrodes' names in order, separated by commas, for Event Broadcaster's binary form.
        detect: Find crossings and power in the ZMQ Interface's continuous data, and ignore the GUI's own spikes.
    """
    if detect:
        with _connected("Open Ephys", ingest, keys, False) as rig, closing(SampleForwarder(rig, recipe)) as samples:
            open_ephys.listen(source, BlockJoiner(samples, stream), lambda: None)
        return
    if recipe != USUAL_RECIPE:
        raise KinewaveError("settings of detection need --detect")
    if sample_rate is not None and not 1000 <= sample_rate <= 1e6:
        raise KinewaveError("--sample-rate must be from 1,000 to 1,000,000 Hz")
    names = [name.strip() for name in electrodes.split(",") if name.strip()]
    with _forwarding("Open Ephys", ingest, keys, grace_ms, coast_s) as out:
        open_ephys.listen(source, open_ephys.Translator(out, stream, sample_rate, names), out.flush)


@bridge.command(name="blackrock")
def _blackrock(*, device: str, ingest: Ingest = DEFAULT_INGEST, grace_ms: Grace = 15.0, keys: Keys = None) -> None:
    """Forward spikes from a Blackrock system.

    Args:
        device: legacy_nsp, nsp, hub1, hub2, hub3 or nplay.
    """
    session, front_end = blackrock.open_session(device)
    with closing(session), _forwarding("Blackrock", ingest, keys, grace_ms, 0.0) as out:
        blackrock.listen(session, front_end, out)


@bridge.command(name="lsl")
def _lsl(
    *,
    stream: str,
    out_stream: str = "Kinewave",
    gain_uv: float | None = None,
    ingest: Ingest = DEFAULT_INGEST,
    recipe: Detecting = USUAL_RECIPE,
    keys: Keys = None,
) -> None:
    """Forward voltage or binned values from a Lab Streaming Layer stream, and publish the estimates as another.

    Args:
        stream: The name of the stream to read. Up to 1,000 Hz it is binned values, and above that voltage.
        out_stream: The name of the stream of estimates.
        gain_uv: The microvolts in one unit of voltage. By default, as the stream's units say, or else 1.
    """
    source = lsl.Bridge(stream, out_stream, gain_uv)
    with _connected("LSL", ingest, keys, True) as rig, closing(SampleForwarder(rig, recipe)) as out:
        source.offer(rig.welcome.outputs)
        source.run(out)


@bridge.command(name="redis")
def _redis(
    *,
    graph: Annotated[brand.Graph, Parameter(name="*")],
    ingest: Ingest = DEFAULT_INGEST,
    recipe: Detecting = USUAL_RECIPE,
    keys: Keys = None,
) -> None:
    """Forward voltage or binned values from a BRAND graph's Redis stream, and add the estimates to another."""
    source = brand.Bridge(graph)
    with _connected("Redis", ingest, keys, True) as rig, closing(SampleForwarder(rig, recipe)) as out:
        source.run(out)


@bridge.command(name="udp")
def _udp(
    *, to: str = "127.0.0.1:5612", publish: str = DEFAULT_PUBLISH, timeout_ms: float = 150.0, keys: Keys = None
) -> None:
    """Send each estimate to a game engine or robot controller as a UDP datagram.

    Args:
        to: The receiver's HOST:PORT. Datagrams are neither encrypted nor authenticated.
        publish: The service's publish address.
        timeout_ms: Send no movement once the service has been silent for this long.
    """
    if not 1 <= timeout_ms <= 60_000:
        raise KinewaveError("--timeout-ms must be from 1 to 60,000")
    host, port = host_and_port(to, "--to")
    with Subscriber(publish, keys=keys) as subscriber, suppress(KeyboardInterrupt):
        print(f"Sending estimates from {publish} to {to}; Ctrl-C ends it", flush=True)
        udp.relay(subscriber, host, port, timeout_ms / 1000)
