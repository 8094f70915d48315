"""The forward run: set up the gas, then step from one saved state to the next."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from torch import Tensor

from ..._physics.packing import Tables
from ..._support import memory
from ..._support.lineage import Lineage
from ..problem import Gas, Settings
from .set_up import Inputs, set_up, timeline_of
from .timeline import Timeline


class Stepper(Protocol):
    """Advances a state in place."""

    drawn: int  # pairs so far

    def run_to(self, stop: int, keep: bool) -> None:
        """Up to step `stop`. With `keep`, the backward pass will go through these steps."""

    def finish(self) -> Any:
        """Warn of what went wrong, and return `History.trail`."""


class History(NamedTuple):
    """What the forward run leaves for the backward pass."""

    gas: Gas
    dt: np.ndarray
    timeline: Timeline
    order: Tensor | None
    tables: Tables | None
    trail: Any  # the record, or checkpoints to recompute it from


def run_forward(settings: Settings, inputs: Inputs) -> tuple[Tensor, History]:
    """The saved states, shape (saved, B·N, d)."""
    v0, backend, timeline = inputs.v0, settings.backend, timeline_of(settings, inputs)
    save_at, flat = timeline.save_at.tolist(), (v0.shape[0] * v0.shape[1], v0.shape[2])
    # Backward holds three more: the incoming gradient, gamma, and the velocities it rewinds.
    require_room_for_states(v0, len(save_at) + 3 * settings.keep_record)
    saved = backend.empty((len(save_at), *flat), v0)
    ends_in_last_slot = save_at[-1] == timeline.steps
    state = saved[-1] if ends_in_last_slot else backend.empty(flat, v0)

    lineage = Lineage(int(inputs.seed), v0) if settings.seed_is_fixed else None
    seed = lineage.seed if lineage else int(inputs.seed)
    problem, distance = set_up(settings, inputs, timeline, seed, state)
    stepper = settings.scheme.stepper(problem, state, distance, v0)
    for slot, stop in enumerate(save_at):
        stepper.run_to(stop, keep=settings.keep_record)
        if slot < len(save_at) - ends_in_last_slot:
            saved[slot].copy_(state)
    stepper.run_to(timeline.steps, keep=False)
    trail = stepper.finish()
    if lineage and stepper.drawn:
        lineage.remember(saved[-1])
    return saved, History(problem.gas, problem.dt, timeline, problem.order, problem.tables, trail)


def require_room_for_states(state: Tensor, count: int, held: int = 0) -> None:
    """For `count` tensors like `state`, of which so many are `held` already."""
    size = state.numel() * state.element_size()
    memory.require(
        count * size,
        state.device,
        f"Holding {count} states of v0's {state.numel() // state.shape[-1]} particles",
        "Use fewer particles, float32, fewer entries in save_at or times, or a larger "
        "checkpoint_every.",
        held=held * size,
    )
