"""One leave-one-out sweep over 6,000 bins against N: ours, the paper's short cut, and direct inversion."""

from matplotlib.figure import Figure

import kinewave
from benchmarks.measuring import FIGURES, interleaved, simulated, table
from benchmarks.short_cut import SWEEP_BINS, shared_sweep_seconds, sweep_seconds
from kinewave_trainer import Settings
from kinewave_trainer.data.training_data import TrainingData, prepare
from kinewave_trainer.equations.candidates import basic_counts, with_first_moments
from kinewave_trainer.methods.paper import METHOD, space_of
from kinewave_trainer.risk.pruning import Sweep
from kinewave_trainer.risk.selection import Selection
from kinewave_trainer.workers import open_workers

SIZES = (25, 50, 100, 200, 400)


def our_seconds(prepared: TrainingData, equations: int) -> float:
    """From U⁻¹, which the short cut starts from too, to every candidate's risk."""
    validation = space_of(prepared).validation
    selection = Selection(
        validation, [*basic_counts(prepared), *with_first_moments(basic_counts(prepared), range(4))][:equations]
    )
    with open_workers() as workers:
        seconds = interleaved({"sweep": lambda: Sweep(selection, range(equations), workers.threads).risks()}, 15)
    return seconds["sweep"] * SWEEP_BINS / validation.folds[0].runs.lengths.sum()


def main() -> None:
    with open_workers() as workers:
        prepared = prepare(
            [kinewave.read_recording(simulated())], Settings(preset="paper"), METHOD.needs, workers.threads
        )
    seconds = {
        "direct inversion": [sweep_seconds(size, direct=True, bins=1 + 200 // size) for size in SIZES],
        "the paper's short cut": [sweep_seconds(size) for size in SIZES],
        "the short cut, gains shared by trials": [shared_sweep_seconds(size) for size in SIZES],
        "Kinewave": [our_seconds(prepared, size) for size in SIZES],
    }
    table(
        ["N", "Kinewave (s)", "Shared gains / Kinewave", "Short cut / Kinewave", "Direct inversion / Kinewave"],
        [
            [size, f"{ours:.4f}", *(f"{one / ours:,.0f}" for one in others[::-1])]
            for size, *others, ours in zip(SIZES, *seconds.values(), strict=True)
        ],
    )
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, taken in seconds.items():
        axes.loglog(SIZES, taken, marker="o", label=name)
    axes.set(xlabel="equations, N", ylabel="seconds for one sweep of 6,000 bins")
    axes.set_xticks(SIZES, map(str, SIZES))
    axes.set_xticks([], minor=True)
    axes.legend(frameon=False)
    figure.savefig(FIGURES / "sweep.png", dpi=110)


if __name__ == "__main__":
    main()
