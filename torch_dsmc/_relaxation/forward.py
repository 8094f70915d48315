"""The forward run: set up the gas, then step through time on a backend."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._physics.packing import Tables
from .._support import memory
from .._support.lineage import Lineage
from .problem import Gas, Settings, Span
from .set_up import Inputs, set_up, timeline_of
from .stepper import Stepper
from .timeline import Timeline


class Checkpoint(NamedTuple):
    step: int
    state: Tensor
    radius: np.ndarray


class Tape(NamedTuple):
    """What the backward pass needs: the record, or checkpoints to recompute it from."""

    gas: Gas
    dt: np.ndarray
    timeline: Timeline
    order: Tensor | None
    tables: Tables | None
    spans: list[Span]
    checkpoints: list[Checkpoint]


def run_forward(settings: Settings, inputs: Inputs) -> tuple[Tensor, Tape]:
    """The saved states, shape (saved, B·N, 3)."""
    v0, backend, every = inputs.v0, settings.backend, settings.checkpoint_every
    timeline = timeline_of(settings, inputs)
    save_at = timeline.save_at.tolist()
    recorded_steps = save_at[-1] if settings.keep_record else 0
    checkpoint_at = range(0, recorded_steps, every) if every else range(0)
    _require_room_for_states(settings, v0, len(save_at) + len(checkpoint_at))

    flat = (v0.shape[0] * v0.shape[1], 3)
    saved = backend.empty((len(save_at), *flat), v0)
    ends_in_last_slot = save_at[-1] == timeline.steps
    state = saved[-1] if ends_in_last_slot else backend.empty(flat, v0)
    lineage = Lineage(int(inputs.seed), v0) if settings.seed_is_fixed else None
    seed = lineage.seed if lineage else int(inputs.seed)
    problem, radius = set_up(settings, inputs, timeline, seed, state)
    stepper = Stepper(problem, state, radius, 0, min(every or recorded_steps, recorded_steps), v0)

    tape = Tape(problem.gas, problem.dt, timeline, problem.order, problem.tables, [], [])
    slot, copied_slots = 0, len(save_at) - ends_in_last_slot
    for stop in sorted({*save_at, *checkpoint_at, timeline.steps}):
        tape.spans.extend(stepper.run_to(stop, record=not every and stop <= recorded_steps))
        while slot < copied_slots and save_at[slot] == stop:
            saved[slot].copy_(state)
            slot += 1
        if stop in checkpoint_at:
            tape.checkpoints.append(Checkpoint(stop, state.clone(), stepper.radius))
    stepper.warn()
    if lineage and stepper.drawn:
        lineage.remember(saved[-1])
    return saved, tape


def _require_room_for_states(settings: Settings, v0: Tensor, kept: int) -> None:
    # Backward holds three more: the incoming gradient, gamma, and the velocities it rewinds.
    states = kept + 3 * settings.keep_record
    memory.require(
        states * v0.numel() * v0.element_size(),
        v0.device,
        f"Holding {states} states of v0's {v0.numel() // 3} particles",
        "Use fewer particles, float32, fewer entries in save_at or times, or a larger "
        "checkpoint_every.",
    )
