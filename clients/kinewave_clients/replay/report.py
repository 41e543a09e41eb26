"""What a replay reports."""

from typing import Any

import numpy as np

from kinewave.recording.accuracy import figure
from kinewave_clients.messages import Welcome
from kinewave_clients.replay.player import Played


def summarise(played: Played, welcome: Welcome) -> dict[str, Any]:
    """Return the pace and the latency."""
    trips = played.round_trips_us
    latency = np.percentile(trips, [50, 99, 100]).tolist() if len(trips) else [None] * 3
    return {
        "model": welcome.model,
        "bins": len(played.estimates),
        "stopped_bins": played.estimates.halted().total(),
        "seconds": played.seconds,
        "times_real_time": len(played.estimates) * (welcome.bin_ns or 0) / 1e9 / played.seconds,
        "latency_us": dict(zip(("p50", "p99", "max"), latency, strict=True)),
    }


def fields(summary: dict[str, Any], flat_out: bool) -> dict[str, object]:
    """Lay a summary out for people."""
    latency = ", ".join(f"{name} {figure(value, '.0f')} us" for name, value in summary["latency_us"].items())
    pace = f"{summary['times_real_time']:.1f}x real time"
    scored = summary.get("mse") is not None
    return {
        "Replayed": f"{summary['bins']:,} bins in {summary['seconds']:.1f} s ({pace})",
        "Halted bins": summary["stopped_bins"] or None,
        "Accuracy": f"R2 {figure(summary['r2'])}, MSE {summary['mse']:.4g}" if scored else "not scored",
        "Latency": f"round trip {latency}" + (" (flat out, so mostly queueing)" if flat_out else ""),
        "As recorded": ("recorded" in summary and f"{summary['identical']:,} of {summary['recorded']:,} estimates")
        or None,
    }
