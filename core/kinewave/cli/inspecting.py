"""`kinewave inspect`."""

from pathlib import Path
from statistics import median
from typing import Any

from kinewave.base.errors import KinewaveError
from kinewave.cli.options import AS_RECORDED, Json, Reading, print_fields, print_json
from kinewave.model.file import is_model_file, load_model
from kinewave.recording.accuracy import figure
from kinewave.recording.binned import BinnedLayout
from kinewave.recording.layout import Layout
from kinewave.recording.summary import summarise

_MOST_SPANS = 8


def _ranges(ids: list[int]) -> str:
    """Shorten sorted ids to "1-4, 7"."""
    runs: list[list[int]] = []
    for one in ids:
        if runs and one == runs[-1][1] + 1:
            runs[-1][1] = one
        else:
            runs.append([one, one])
    return ", ".join(str(first) if first == last else f"{first}-{last}" for first, last in runs)


def _kinematics_fields(summary: dict[str, Any]) -> dict[str, object]:
    movement = summary["kinematics"]
    series = ", ".join(summary["series"])
    if movement is None:
        return {"Kinematics": "none", "Series": series and f"{series} (pick with --position or --velocity)"}
    quantities = ", ".join(f"{size}D {name}" for name, size in movement["dimensions"].items())
    gaps = f"{movement['tracking_gaps']:,}"
    if movement["tracking_gaps"]:
        gaps += f", {movement['tracking_lost_s']:.2f} s in all, the longest {movement['longest_gap_s']:.2f} s"
    return {
        "Kinematics": f"{quantities} at {figure(movement['hz'], '.4g')} Hz, "
        f"{movement['start_s']:.3f} to {movement['stop_s']:.3f} s",
        "Overlap": f"{movement['overlap_s']:.1f} s, {movement['overlap_fraction']:.0%} of the events' time",
        "Tracking gaps": gaps,
        "Series": series,
    }


def _print_recording(summary: dict[str, Any]) -> None:
    rates = [rate for rate in summary["rates_hz"] if rate is not None]
    spans = ", ".join(f"{start:.3f} to {stop:.3f} s" for start, stop in summary["segment_spans_s"][:_MOST_SPANS])
    print_fields(
        {
            "Events": f"{summary['events']:,}" + (", with sort labels" if summary["sort_labels"] else ""),
            "Channels": f"{len(summary['channels'])}: {_ranges(summary['channels'])}" if summary["channels"] else None,
            "Rates": f"{min(rates):.2f} to {max(rates):.2f} Hz, median {median(rates):.2f}" if rates else None,
            "Duration": f"{summary['duration_s']:.3f} s",
            "Segments": f"{summary['segments']}: {spans}" + (", ..." if summary["segments"] > _MOST_SPANS else ""),
            "Waveforms": summary["waveform"] and Layout(**summary["waveform"]),
            "Features": summary["features"] or None,
            "Counts": summary["counts_bin_ms"] and f"in {summary['counts_bin_ms']:g} ms bins",
            "Binned values": summary["binned"] and BinnedLayout(**summary["binned"]),
            **_kinematics_fields(summary),
            "Trials": summary["trials"] or None,
            "Set aside": ", ".join(f"{count:,} {what}" for what, count in summary["set_aside"].items()),
        }
    )
    if summary["read_as"]:
        print("\nRead as")
        print_fields({f"  {topic}": text for topic, text in summary["read_as"].items()})


def _print_model(summary: dict[str, Any]) -> None:
    provenance = summary["provenance"]
    aside = "; ".join(f"{channel} ({why})" for channel, why in provenance.get("set_aside", {}).items())
    scores = provenance.get("test") or {}
    print_fields(
        {
            "Model": summary["id"],
            "Decoder": f"{summary['decoder']}, {summary['target']} ({', '.join(summary['outputs'])})",
            "Method": provenance.get("method"),
            "Bins": f"{summary['bin_ms']:g} ms",
            "Channels": f"{len(summary['channels'])}: {_ranges(summary['channels'])}",
            "Set aside": aside,
            "Waveforms": summary["waveform"] and Layout(**summary["waveform"]),
            "Binned values": ", ".join(summary["binned"]),
            "Held-out R2": figure(scores.get("r2")),
            "Equations": len(summary["equations"]),
        }
    )
    print(f"\n{'channel':>7}  {'family':<20} {'lag':>7}  transform")
    for equation in summary["equations"]:
        family = equation["family"] + (f" (unit {equation['unit']})" if "unit" in equation else "")
        last = equation["lag"] + equation.get("width", 1) - 1
        lags = f"{equation['lag']}-{last}" if last > equation["lag"] else str(last)
        print(f"{equation['channel']:>7}  {family:<20} {lags:>7}  {equation['transform']}")


def _summary(file: Path, waveforms: Path | None, reading: Reading) -> dict[str, Any]:
    if is_model_file(file):
        return {"kind": "model", **load_model(file).describe()}
    recording = reading.read_what_can_be(file)
    if waveforms:
        from kinewave.cli.waveforms import draw_waveforms

        draw_waveforms(recording, waveforms)
    taken = {"read_as": recording.read_as, "set_aside": recording.set_aside, "objection": recording.objection}
    return {"kind": "recording", **summarise(recording), **taken, "decoder_driven": recording.is_decoder_driven}


def inspect(
    file: Path, /, *more: Path, waveforms: Path | None = None, as_json: Json = False, reading: Reading = AS_RECORDED
) -> None:
    """Describe recordings, or models and their equations.

    Args:
        file: A recording or a model file.
        more: Further files. With --json, they are all listed under "files".
        waveforms: Draw a recording's snippets to this .png, .svg or .pdf file.
    """
    if more and waveforms:
        raise KinewaveError("--waveforms draws one recording at a time")
    summaries = [{"file": str(one), **_summary(one, waveforms, reading)} for one in (file, *more)]
    if as_json:
        print_json({"files": summaries} if more else {key: summaries[0][key] for key in summaries[0] if key != "file"})
    for summary in () if as_json else summaries:
        if more:
            print_fields({"File" if summary is summaries[0] else "\nFile": summary["file"]})
        (_print_model if summary["kind"] == "model" else _print_recording)(summary)
