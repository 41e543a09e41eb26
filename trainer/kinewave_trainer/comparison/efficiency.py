"""Relative efficiency: a benchmark's mean squared error over a model's, trial by trial."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kinewave.base.arrays import Floats
from kinewave_trainer.comparison.contenders import OWN_MODELS, Comparison, Contender

RESAMPLES = 4000
BENCHMARKS = ("basic", "optimal count", "optimal joint", "shuffled control")


@dataclass(frozen=True)
class Efficiency:
    """Above 1, the model beats the benchmark."""

    ratios: Floats
    median: float
    interval: tuple[float, float]
    """The 95% percentile-bootstrap interval of the median, over trials."""

    def __str__(self) -> str:
        return f"{self.median:.2f} [{self.interval[0]:.2f}, {self.interval[1]:.2f}]"


def efficiency(model: Contender, benchmark: Contender, seed: int, continuous: bool = False) -> Efficiency:
    """Compare from each trial's true start, as the paper does, or as a service decodes."""
    errors = [
        np.array([trial.continuous_mse if continuous else trial.mse for trial in contender.test.trials])
        for contender in (benchmark, model)
    ]
    ratios = errors[0] / np.maximum(errors[1], 1e-300)
    resampled = np.median(np.random.default_rng(seed).choice(ratios, (RESAMPLES, len(ratios))), axis=1)
    low, high = np.percentile(resampled, [2.5, 97.5]).tolist()
    return Efficiency(ratios, float(np.median(ratios)), (low, high))


def find(comparison: Comparison, decoder: str, name: str) -> Contender | None:
    """Return a model by name. The LASSO filter and dkf stand beside both decoders."""
    matches = (one for one in comparison.contenders if one.name == name and one.decoder in (decoder, "wiener", "dkf"))
    return next(matches, None)


def summarise(comparison: Comparison) -> dict[str, Any]:
    """Return every figure of the report as values that can be written as JSON."""
    seed, models = comparison.prepared.settings.seed, []
    for model in comparison.contenders:
        scores = model.test.summary()
        against = {}
        benchmarks = {
            name: find(comparison, "ole" if model.decoder == "ole" else "kalman", name) for name in BENCHMARKS
        }
        benchmarks["ole"] = find(comparison, "ole", model.name) if model.decoder == "kalman" else None
        for name, benchmark in benchmarks.items():
            if benchmark:
                both = {
                    "per_trial": efficiency(model, benchmark, seed),
                    "continuous": efficiency(model, benchmark, seed, True),
                }
                against[name] = {key: {"median": one.median, "interval": one.interval} for key, one in both.items()}
        models.append(
            {
                "decoder": model.decoder,
                "name": model.name,
                "equations": model.equations,
                **{key: scores[key] for key in ("r2", "mse", "trial_mse")},
                "trial_mses": [trial.mse for trial in model.test.trials],
                "efficiency": against,
            }
        )
    return {
        "recording": comparison.prepared.recordings[0].name,
        "test_trials": len(comparison.contenders[0].test.trials),
        "uniform_lag": comparison.prepared.uniform_lag,
        "set_aside": comparison.prepared.set_aside,
        "notes": comparison.notes,
        "models": models,
    }


def headlines(comparison: Comparison) -> list[tuple[str, float | None, Efficiency, Efficiency]]:
    """Return the Kalman comparisons that the paper quotes, with its figures; then the control's, and Kinewave's own."""
    best = "optimal joint" if find(comparison, "kalman", "optimal joint") else "optimal count"
    claims = (
        ("optimal count", "basic", 1.81),
        ("optimal joint", "basic", 2.28),
        ("optimal joint", "optimal count", 1.30),
        ("optimal joint", "LASSO", 1.35),
        ("optimal count", "OLE", 5.33),
        ("optimal joint", "OLE", 2.08),
        ("optimal joint", "sorted", None),
        ("shuffled control", "optimal count", None),
        ("optimal joint", "shuffled control", None),
        *((name, best, None) for name in OWN_MODELS),
    )
    seed, rows = comparison.prepared.settings.seed, []
    for name, against, published in claims:
        model = find(comparison, "kalman", name)
        benchmark = find(comparison, "ole", name) if against == "OLE" else find(comparison, "kalman", against)
        if model and benchmark:
            both = efficiency(model, benchmark, seed), efficiency(model, benchmark, seed, continuous=True)
            rows.append((f"{name} over {against}", published, *both))
    return rows
