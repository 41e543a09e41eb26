"""A small recurrent network, as the peer of `dkf`."""

import numpy as np
import torch

from kinewave.base.arrays import Floats

UNITS, STRETCHES, STRETCH_BINS, WARM_UP_BINS, DROPOUT = 96, 48, 60, 15, 0.25


def gru(counts: Floats, states: Floats, later: Floats, steps: float) -> Floats:
    """Train on random stretches for this many steps, and then decode causally, carrying on from the training part."""
    torch.manual_seed(0)
    spread, scale = counts.std(axis=0), states.std(axis=0)
    inputs = torch.tensor(np.vstack([counts, later]) / np.maximum(spread, np.median(spread) / 2), dtype=torch.float32)
    wanted = torch.tensor(states / scale, dtype=torch.float32)
    memory, read_out = torch.nn.GRU(counts.shape[1], UNITS), torch.nn.Linear(UNITS, states.shape[1])
    optimiser = torch.optim.AdamW([*memory.parameters(), *read_out.parameters()], weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=int(steps))
    dropout = torch.nn.Dropout(DROPOUT)
    noise = torch.nn.Dropout(DROPOUT * min(counts.shape[1] / 96, 1))  # A few channels cannot spare each other.
    for _ in range(int(steps)):
        rows = torch.arange(STRETCH_BINS)[:, None] + torch.randint(len(counts) - STRETCH_BINS, (STRETCHES,))
        errors = read_out(dropout(memory(noise(inputs[rows]))[0])) - wanted[rows]
        optimiser.zero_grad()
        errors[WARM_UP_BINS:].square().mean().backward()
        optimiser.step()
        schedule.step()
    with torch.no_grad():
        return read_out(memory(inputs)[0][len(counts) :]).numpy() * scale
