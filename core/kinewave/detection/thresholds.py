"""Measure each channel's noise in the first seconds of voltage, and set its threshold and reference by that."""

import warnings
from collections.abc import Sequence

import numpy as np

from kinewave.base.arrays import Array, Floats
from kinewave.base.errors import KinewaveError, warn
from kinewave.decoding.offline import list_channels
from kinewave.detection.conditioning import SILENT_POWER, Conditioner, as_samples
from kinewave.detection.settings import GROUP, MAX_CHANNELS, Detection, Recipe

MEASURED_S = 5.0
_PIECE_S = 0.1
"""The noise is the median over pieces this long, so that an artefact does not raise it."""
_DEAD_SHARE, _ARTEFACT_TIMES, _RIDGE = 0.05, 4.0, 1e-3
_LEAST_REFERENCED = 3


def _regression(covariances: Floats) -> tuple[Floats, Floats]:
    """Return the weights that leave each channel less its fit on the others, and each piece's variance after them."""
    sizes = np.trace(covariances, axis1=1, axis2=2)
    usual = covariances[sizes <= _ARTEFACT_TIMES * np.median(sizes)].mean(axis=0)
    precision = np.linalg.inv(usual + (_RIDGE * np.median(np.diag(usual)) + 1e-30) * np.eye(len(usual)))
    weights = np.round(precision / np.diag(precision), 5)
    return weights, np.einsum("ij,pij->pj", weights, covariances @ weights)


class NoiseMeter:
    """Give it blocks until it `has_enough`. What it finds does not depend on how they are cut."""

    def __init__(self, recipe: Recipe, hz: float, channels: Sequence[int], gains_uv: Array) -> None:
        if not (1 if recipe.reference == "none" else _LEAST_REFERENCED) <= len(channels) <= MAX_CHANNELS:
            raise KinewaveError(
                f"detection needs 1 to {MAX_CHANNELS} channels, and at least {_LEAST_REFERENCED} for a --reference"
            )
        self._recipe, self._hz, self._channels = recipe, hz, tuple(channels)
        self._conditioner, self._filled = Conditioner(recipe, hz, gains_uv), 0
        shape = round(_PIECE_S * hz), len(channels)
        self._values, self._blanked = np.empty(shape, np.float32), np.empty(shape, np.uint8)
        self._own: list[Floats] = []
        self._referenced: list[Floats] = []
        self._covariances: list[list[Floats]] = []

    @property
    def has_enough(self) -> bool:
        """Whether it has seen all that it will use."""
        return len(self._own) >= MEASURED_S / _PIECE_S

    def take(self, block: Array) -> None:
        """Take in the next samples."""
        block = as_samples(block)
        while len(block) and not self.has_enough:
            rows = slice(self._filled, min(self._filled + len(block), len(self._values)))
            self._conditioner.filter(block[: rows.stop - rows.start], self._values[rows], self._blanked[rows])
            block, self._filled = block[rows.stop - rows.start :], rows.stop
            if self._filled == len(self._values):
                self._close_piece()

    def _close_piece(self) -> None:
        values, sound = self._values[: self._filled], np.where(self._blanked[: self._filled].any(axis=0), np.nan, 1.0)
        self._own.append(np.square(values).mean(axis=0, dtype=np.float64) * sound)
        self._conditioner.reference(values)
        self._referenced.append(np.square(values).mean(axis=0, dtype=np.float64) * sound)
        if self._recipe.reference == "regression":
            groups = (values[:, at : at + GROUP].astype(np.float64) for at in range(0, values.shape[1], GROUP))
            self._covariances.append([one.T @ one / len(one) for one in groups])
        self._filled = 0

    def detection(self) -> Detection:
        """Return the thresholds, and warn of dead channels."""
        if not self._own and self._filled:
            self._close_piece()
        if not self._own:
            raise KinewaveError("there are no samples")
        fits = [_regression(np.array(group)) for group in zip(*self._covariances, strict=True)]
        power = np.hstack([variances for _, variances in fits]) + 0 * np.array(self._own) if fits else self._referenced
        with warnings.catch_warnings(action="ignore"):  # Of a channel that was blanked in every piece.
            own, rms = (np.nan_to_num(np.nanmedian(one, axis=0)) ** 0.5 for one in (self._own, power))
        is_dead = (own**2 <= SILENT_POWER) | (own < _DEAD_SHARE * np.median(own))
        fixed_uv = self._recipe.threshold_uv
        if is_dead.all() and not fixed_uv:
            raise KinewaveError("every channel is flat or saturated in the first seconds, so no threshold can be set")
        if is_dead.any():
            dead = list_channels(set(np.array(self._channels)[is_dead].tolist()))
            warn(
                f"these channels are flat or saturated at the start{'' if fixed_uv else ', and give no events'}: {dead}"
            )
        rms_uv = tuple(float(f"{one:.5g}") for one in rms)
        thresholds_uv = tuple(
            -abs(fixed_uv) if fixed_uv else None if dead else float(f"{-self._recipe.times_rms * one:.5g}")
            for one, dead in zip(rms_uv, is_dead, strict=True)
        )
        weights = tuple(tuple(row) for group, _ in fits for row in group.tolist())
        return Detection(self._recipe, self._hz, self._channels, rms_uv, thresholds_uv, weights)
