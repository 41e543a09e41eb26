"""Fit chosen equations on all the training rows, and lay them out as a model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kinewave.arrays import Floats, Ints
from kinewave.errors import KinewaveError
from kinewave.features import feature_names
from kinewave.model.file import freeze
from kinewave.model.spec import DecoderKind, Equation, Header, Matrices, Model, output_names
from kinewave_trainer.count_noise import fit_per_event
from kinewave_trainer.dataset import Dataset
from kinewave_trainer.dynamics import StateModel, adjusted, fit_dynamics, observed_states
from kinewave_trainer.ledger import shrinkage_of
from kinewave_trainer.linear import independent, inverse, pseudo_inverse
from kinewave_trainer.space import Choice, columns

Scaled = tuple[Choice, tuple[float, float]]
"""An equation with its column's mean and scale."""


def assemble(
    data: Dataset,
    decoder: DecoderKind,
    scaled: Sequence[Scaled],
    matrices: Matrices,
    baseline_s: float | None = None,
    taps: Sequence[tuple[int, int]] = (),
) -> Model:
    """Freeze a model, as yet with no provenance."""
    signals = {key: index for index, key in enumerate(sorted({one.signal for one, _ in scaled}))}
    inputs, components = data.inputs, data.components
    if inputs.layout and all(
        feature < len(feature_names(inputs.layout)) for one, _ in scaled for feature in one.family
    ):
        inputs, components = replace(inputs, features=feature_names(inputs.layout)), None  # No bin should pay for them.
    header = Header(
        decoder=decoder,
        target=data.target,
        outputs=output_names(data.target, data.truth.shape[1]),
        inputs=inputs,
        signals=tuple(data.spec(*key) for key in signals),
        equations=tuple(
            Equation(signals[one.signal], one.lag, one.transform, *scaling, one.knots, one.values, one.width)
            for one, scaling in scaled
        ),
        provenance={},
        baseline_s=baseline_s,
        taps=tuple(taps),
    )
    return freeze(header, replace(matrices, components=components))


def _constant_noise(
    data: Dataset, choices: Sequence[Choice], rows: Ints, states: Floats, model: StateModel, room: Floats | None
) -> tuple[list[Scaled], Floats, Floats]:
    """Return the equations that are not copies of others, with their B and U."""
    values, scaling = columns(data, choices, rows, model.baseline_s, None if room is None else room[: len(choices)])
    covariance = states.T @ states / len(rows)
    loading = values @ states / len(rows) @ pseudo_inverse(covariance)
    noise = values @ values.T / len(rows) - loading @ covariance @ loading.T
    noise[np.diag_indices_from(noise)] += shrinkage_of(data, choices, model)
    kept = np.flatnonzero(independent(noise)) if len(choices) else np.empty(0, int)
    return [(choices[index], scaling[index]) for index in kept.tolist()], loading[kept], noise[np.ix_(kept, kept)]


def fit_model(
    data: Dataset,
    choices: Sequence[Choice],
    rows: Ints,
    state_model: StateModel | None,
    count_dependent: bool = False,
    room: Floats | None = None,
) -> Model:
    """Fit a Kalman decoder by maximum likelihood or, with no state model, OLE. `room` (N × rows) is overwritten."""
    choices = sorted(
        choices, key=lambda choice: (choice.source, len(choice.family), choice.family, choice.rank, choice.lag)
    )
    states = observed_states(data, state_model or StateModel())
    mean = states[rows].mean(axis=0)
    centred = states - mean
    constant = [choice for choice in choices if not (count_dependent and choice.family)]
    scaled, loading, noise = _constant_noise(data, constant, rows, centred[rows], state_model or StateModel(), room)
    fixed = len(scaled)
    if count_dependent:
        moments = [choice for choice in choices if choice.family]
        scaled, loading, noise = fit_per_event(data, moments, rows, centred[rows], (scaled, loading, noise))
    if not scaled:
        raise KinewaveError("no equation varies within the bins that are fitted on")
    dynamics = None
    if state_model:
        dynamics = adjusted(
            fit_dynamics(centred, rows, state_model), state_model, data.truth.shape[1], data.inputs.bin_ns
        )
        noise, loading = noise * dynamics.noise_scale, loading if dynamics.mixing is None else loading @ dynamics.mixing
    weights = loading.T @ inverse(noise)
    information = weights[:, :fixed] @ loading[:fixed]
    matrices = Matrices(mean[: data.truth.shape[1]], weights, (information + information.T) / 2, loading, noise)
    if state_model is None or dynamics is None:
        if np.trace(pseudo_inverse(information) @ information) < len(information) - 0.5:
            raise KinewaveError(
                f"OLE cannot tell {len(information)} dimensions apart with these {fixed} equation(s): there are "
                "too few, or a dimension never moves; use --decoder kalman"
            )
        return assemble(data, "ole", scaled, matrices)
    matrices = replace(
        matrices, transition=dynamics.transition, process_noise=dynamics.process_noise, prior=dynamics.prior
    )
    return assemble(data, "kalman", scaled, matrices, state_model.baseline_s)
