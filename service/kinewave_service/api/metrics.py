"""The service's counters and latency in Prometheus's format."""

from collections.abc import Iterator
from itertools import accumulate

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from kinewave_service.control.service import COUNTER_MEANINGS, Service
from kinewave_service.monitoring.latency import BUCKETS_US


class _ServiceCollector(Collector):
    def __init__(self, service: Service) -> None:
        self._service = service

    def collect(self) -> Iterator[Metric]:
        service = self._service
        for name, count in service.counters().items():
            yield CounterMetricFamily(f"kinewave_{name}", COUNTER_MEANINGS[name], value=count)
        state = GaugeMetricFamily("kinewave_state", "1 for the present state and model", labels=["state", "model"])
        state.add_metric([service.state(), service.model.id if service.model else ""], 1)
        yield state
        yield GaugeMetricFamily("kinewave_recording", "1 while recording", value=bool(service.recorder.active))
        failed = bool(service.recorder.error)
        yield GaugeMetricFamily("kinewave_recording_failed", "1 if the latest recording ended early", value=failed)
        latency = service.monitor.latency
        edges = [*(str(edge / 1e6) for edge in BUCKETS_US), "+Inf"]
        yield HistogramMetricFamily(
            "kinewave_latency_seconds",
            "From a message's arrival in the engine to the sending of its estimates",
            buckets=list(zip(edges, accumulate(latency.counts), strict=True)),
            sum_value=latency.total_us / 1e6,
        )


def render_metrics(service: Service) -> bytes:
    """Return the text of `/metrics`."""
    registry = CollectorRegistry(auto_describe=False)
    registry.register(_ServiceCollector(service))
    ProcessCollector("kinewave_engine", pid=lambda: service.engine.pid or "self", registry=registry)
    return generate_latest(registry)
