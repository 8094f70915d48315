"""The forward run: set up the gas, then step through time on a backend."""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._physics.law import SHARE, channels_of
from .._support import memory
from .._support.random import ROUNDS_PER_STEP, member_keys
from .._support.warnings import MajorantWarning
from .problem import Gas, Outcome, Plan, Problem, Settings, Span, StepInfo
from .schedule import Schedule, round_up

# A backend returns to Python after about this many pairs, so that Ctrl-C is heard.
_PAIRS_PER_CALL = 2**21
_ROUNDS_PER_CALL = 2**12

# A smaller species fits in the cache, and is paired particle by particle.
_TILED_FROM = 2**16


class Checkpoint(NamedTuple):
    step: int
    state: Tensor
    radius: np.ndarray


class Tape(NamedTuple):
    """What the backward pass needs: the record, or checkpoints to recompute it from."""

    gas: Gas
    dt: np.ndarray
    order: Tensor | None
    spans: list[Span]
    checkpoints: list[Checkpoint]


def run_forward(
    settings: Settings,
    v0: Tensor,
    coefficients: Tensor,
    dt: Tensor,
    seed: Tensor,
    labels: Tensor | None,
    law_tensors: tuple[Tensor, ...],
) -> tuple[Tensor, Tape]:
    """The states at `settings.save_at`, shape (saved, B·N, 3), from v0 of shape (B, N, 3)."""
    backend, save_at, every = settings.backend, settings.save_at, settings.checkpoint_every
    recorded_steps = save_at[-1] if settings.keep_record else 0
    checkpoint_at = range(0, recorded_steps, every) if every else range(0)
    _require_room_for_states(settings, v0, len(checkpoint_at))

    flat = (v0.shape[0] * v0.shape[1], 3)
    saved = backend.empty((len(save_at), *flat), v0)
    state = saved[-1] if save_at[-1] == settings.steps else backend.empty(flat, v0)
    problem, radius = _set_up(settings, state, v0, coefficients, dt, seed, labels, law_tensors)
    stepper = Stepper(problem, state, radius, 0, min(every or recorded_steps, recorded_steps), v0)

    tape = Tape(problem.gas, problem.dt, problem.order, [], [])
    slots = {step: slot for slot, step in enumerate(save_at)}
    for stop in sorted({*save_at, *checkpoint_at, settings.steps}):
        tape.spans.extend(stepper.run_to(stop, record=not every and stop <= recorded_steps))
        if stop in slots and stop != settings.steps:
            saved[slots[stop]].copy_(state)
        if stop in checkpoint_at:
            tape.checkpoints.append(Checkpoint(stop, state.clone(), stepper.radius))
    stepper.warn_of_broken_majorant()
    return saved, tape


def _require_room_for_states(settings: Settings, v0: Tensor, checkpoints: int) -> None:
    # Backward holds three more: the incoming gradient, gamma, and the velocities it rewinds.
    states = len(settings.save_at) + checkpoints + 3 * settings.keep_record
    memory.require(
        states * v0.numel() * v0.element_size(),
        v0.device,
        f"Holding {states} states of v0's {v0.numel() // 3} particles",
        "Use fewer particles, float32, fewer steps in save_at or a larger checkpoint_every.",
    )


def _set_up(
    settings: Settings,
    state: Tensor,
    v0: Tensor,
    coefficients: Tensor,
    dt: Tensor,
    seed: Tensor,
    labels: Tensor | None,
    law_tensors: tuple[Tensor, ...],
) -> tuple[Problem, np.ndarray]:
    """Copy v0 into `state`, and return the problem and each species' radius in `Gas.unit`."""
    members, particles = v0.shape[:2]
    numbers = np.array(coefficients.numpy(), order="C")
    sizes, order = np.full((members, 1), particles), None
    if labels is not None:
        sizes, order = settings.backend.group(labels, settings.species_count)

    centre = _centre(v0, labels, numbers[:, : settings.species_count, SHARE])
    radius = settings.backend.load(state, v0, centre, labels, settings.species_count)
    if not np.isfinite(radius).all():
        raise _not_finite(v0.reshape(settings.shape))

    # Speeds are squared in this unit, so that neither 1e-25 nor 1e25 leaves float32's range.
    octaves = np.frexp(radius.max(1) * 1.0001)[1]
    if v0.dtype == torch.float32:
        octaves = np.clip(octaves, -120, 120)
    tiles = 2 * (sizes >> 7) * (sizes >= _TILED_FROM)
    column_bits = np.maximum(np.frexp(np.where(tiles, tiles, sizes))[1] // 2, 1)
    gas = Gas(
        keys=member_keys(int(seed), members),
        coefficients=numbers,
        channels=channels_of(settings.species_count),
        sizes=sizes,
        starts=sizes.cumsum().reshape(sizes.shape) - sizes,
        tiles=tiles,
        # Each double round shrinks the error in a pair's chance by the side of the grid.
        shuffles=np.maximum(2, -(-14 // column_bits)).astype(np.int64),
        centre=centre,
        unit=np.ldexp(1.0, octaves),
    )
    law = settings.make_law(law_tensors, True) if settings.make_law else None
    problem = Problem(settings, gas, dt.numpy().copy(), order, law)
    return problem, round_up(radius / gas.unit[:, None])


def _centre(v0: Tensor, labels: Tensor | None, share_of_first: np.ndarray) -> np.ndarray:
    """The mass centre of a few particles. Any point gives a valid bound; this one a tight one."""
    stride = min(v0.shape[1] // 64, 1009) | 1
    few = v0[:, ::stride].cpu().numpy()
    mass = np.ones(few.shape[:2])
    if labels is not None:
        mass = np.take_along_axis(1 / share_of_first - 1, labels[:, ::stride].cpu().numpy(), 1)
    with np.errstate(invalid="ignore", over="ignore"):
        offset = np.einsum("bn,bnx->bx", mass / mass.sum(1, keepdims=True), few - few[:, :1])
        return (few[:, 0] + offset).astype(few.dtype).astype(np.float64)


def _not_finite(v0: Tensor) -> ValueError:
    bad = (~v0.isfinite()).nonzero()
    if len(bad) == 0:
        return ValueError(
            f"v0 holds speeds up to {float(v0.abs().max()):.3g}, too large for {v0.dtype}. "
            "Use a larger unit of velocity."
        )
    index = tuple(bad[0].tolist())
    return ValueError(
        f"v0 must be finite, but v0{list(index)} is {float(v0[index])} ({len(bad)} such entries). "
        "Check what produced it; in training, a lower learning rate often helps."
    )


class Stepper:
    """Advances a state in place. Given `v0` it is the user's run, and reports to `on_step`."""

    def __init__(
        self,
        problem: Problem,
        state: Tensor,
        radius: np.ndarray,
        step: int,
        steps_in_record: int = 0,
        v0: Tensor | None = None,
    ) -> None:
        self.radius = radius
        self._problem, self._state, self._step, self._v0 = problem, state, step, v0
        self._observers = problem.settings.on_step if v0 is not None else ()
        self._schedule = Schedule(problem)
        self._whole = np.ones(problem.gas.coefficients.shape[:2])
        self._opening: tuple[Plan, np.ndarray, int] | None = None
        self._too_fast, self._fastest = 0, 0.0
        self._steps_in_record = steps_in_record
        self._record_bytes = self._granted_bytes = 0.0

    def run_to(self, stop: int, record: bool) -> list[Span]:
        spans: list[Span] = []
        while self._step < stop:
            self._run_steps(1 if self._observers else stop - self._step, spans if record else None)
        return spans

    def _run_steps(self, most: int, spans: list[Span] | None) -> None:
        """Run one step, or up to `most` if they are one round each."""
        if self._opening is None:
            self._opening = self._schedule.plan(self.radius, self._whole)
        plan, left, substeps = self._opening
        per_round = max(int(plan.pairs.sum()), plan.pairs.size)
        repeats = 1 if left.any() else min(most, _PAIRS_PER_CALL // per_round + 1, _ROUNDS_PER_CALL)
        virtual = real = rounds = 0
        while True:
            clock = self._step * ROUNDS_PER_STEP + rounds
            outcome = self._problem.settings.backend.advance(
                self._problem, self._state, plan, clock, repeats, spans is not None
            )
            if spans is not None and outcome.span is not None:
                spans.append(outcome.span)
            self._take_note(plan, outcome, left, held=spans is not None)
            virtual, real = virtual + int(plan.pairs.sum()), real + int(outcome.real.sum())
            rounds += 1
            if not left.any():
                break
            plan, left, more = self._schedule.plan(self.radius, left)
            if more > 1:
                substeps = max(substeps, rounds + more)
        self._step += len(outcome.real)
        if self._observers:
            self._report(substeps, virtual, real)

    def _take_note(self, plan: Plan, outcome: Outcome, left: np.ndarray, held: bool) -> None:
        self._too_fast += outcome.too_fast
        self._fastest = max(self._fastest, outcome.fastest)
        grown = outcome.reach > plan.radius
        if grown.any():
            self.radius = np.where(grown, round_up(outcome.reach), self.radius)
            self._opening = None
        if self._steps_in_record:
            self._require_room_for_record(plan, outcome, left, held)

    def _require_room_for_record(
        self, plan: Plan, outcome: Outcome, left: np.ndarray, held: bool
    ) -> None:
        """Project the record's size from the collisions so far."""
        rounds, number = len(outcome.real), self._state.element_size()
        if self._problem.settings.estimator == "potential":
            self._record_bytes += outcome.real.sum() * (8 + 3 * number)
        else:
            self._record_bytes += rounds * plan.pairs.sum() * (9 + 4 * number)
        self._record_bytes += outcome.real.nbytes
        steps_done = self._step + rounds - left.min()
        projected = self._record_bytes * self._steps_in_record / steps_done
        if projected <= max(self._granted_bytes, memory.WORTH_CHECKING):
            return
        state_bytes = self._state.numel() * number
        total = self._problem.settings.save_at[-1]
        balanced = np.sqrt(total * state_bytes * steps_done / self._record_bytes)
        memory.require(
            projected + 3 * state_bytes,
            self._state.device,
            f"The collision record of {self._steps_in_record} steps",
            f"Pass checkpoint_every={max(1, round(balanced))} to recompute it by segments, use "
            "fewer particles or steps, or run under torch.no_grad() if no gradient is needed.",
            held=self._record_bytes if held else 0,
        )
        self._granted_bytes = 1.1 * projected

    def _report(self, substeps: int, virtual: int, real: int) -> None:
        assert self._v0 is not None
        settings, time = self._problem.settings, self._step * self._problem.dt
        shared = (time == time[0]).all()
        info = StepInfo(
            step=self._step,
            steps=settings.steps,
            time=float(time[0]) if shared else torch.from_numpy(time).view(settings.shape[:-2]),
            velocities=self._state.clone().view(settings.shape),
            initial_velocities=self._v0.reshape(settings.shape),
            substeps=substeps,
            virtual_collisions=virtual,
            real_collisions=real,
        )
        for observer in self._observers:
            observer(info)

    def warn_of_broken_majorant(self) -> None:
        if self._too_fast:
            warnings.warn(
                f"{self._too_fast} drawn pairs were faster than max_relative_speed="
                f"{self._problem.settings.max_relative_speed:g}, up to {self._fastest:.4g}, so "
                f"they collided too rarely. Use max_relative_speed={1.25 * self._fastest:.3g}, "
                "or None for a bound that always holds.",
                MajorantWarning,
                stacklevel=2,
            )
