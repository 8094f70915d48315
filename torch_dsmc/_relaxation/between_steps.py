"""A user's function before each step. The run is a chain of nodes, and autograd follows it."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._support import checks
from .._support.functions import is_recomputing
from .._support.lineage import Lineage
from .._support.random import Seed, seed_of, seeded
from .between_checks import Watch
from .function import Call
from .problem import StepInfo
from .run.loop import require_room_for_states
from .run.timeline import Timeline, timeline_through

Between = Callable[[Tensor, Tensor], Tensor]
_Look = Callable[[Tensor, Tensor], None]  # at the states before and after

_under_transform = torch._C._are_functorch_transforms_active

# Times a step's number, it is added to the seed. Nearby seeds then share no step's numbers.
_STRIDE = 0x2545F4914F6CDD1D


def run_with(
    between: Between, call: Call, v0: Tensor, dt: checks.Number, seed: Seed, look_at: _Look
) -> tuple[Tensor, Tensor | None]:
    """The saved states and their weights. `look_at` sees the first step's collisions."""
    settings, lineage = call.settings, None
    if settings.seed_is_fixed and isinstance(seed, int | np.integer):
        with torch._C._DisableFuncTorch():
            lineage = Lineage(int(seed), checks.values_of(v0))
        seed = lineage.seed
    steps = _Steps(between, call, v0, dt, seed, look_at)

    save_at, every = steps.timeline.save_at.tolist(), settings.checkpoint_every
    if not torch.is_grad_enabled() or _under_transform():
        every = None  # torch's checkpoints do not work under its transforms.
    if settings.keep_record:
        require_room_for_states(v0, save_at[-1] // (every or 1) + (every or 0) + 3)
    weights = None if settings.estimator == "potential" else torch.ones_like(v0[..., 0])
    reached, cuts = {0: (v0, weights)}, range(0, steps.timeline.steps, every) if every else ()
    now = reached[0]
    for begin, end in pairwise(sorted({0, *save_at, *cuts, steps.timeline.steps})):
        if every:
            now = checkpoint(steps.run, *now, begin, end, use_reentrant=False)
        else:
            now = steps.run(*now, begin, end)
        if end in save_at:
            reached[end] = now

    if lineage and steps.timeline.steps:
        with torch._C._DisableFuncTorch():
            lineage.remember(checks.values_of(now[0]).flatten(0, -2))
    states, all_weights = zip(*(reached[step] for step in save_at), strict=True)
    stacked = None if weights is None else torch.stack([x.flatten() for x in all_weights])
    return torch.stack(states).flatten(1, -2), stacked


class _Steps:
    def __init__(
        self,
        between: Between,
        call: Call,
        v0: Tensor,
        dt: checks.Number,
        seed: Seed,
        look_at: _Look,
    ) -> None:
        self._look_at = look_at
        self._between, self._call, self._v0 = between, call, v0
        self._seed, self._seeds_between = seed_of(seed), seed is not None
        self.timeline = call.settings.timeline or _timeline_of_times(call)
        self._dt = dt if call.times is None else checks.values_of(call.dt)
        # The last step before a saved state meets a loss, and the one before it meets `between`.
        ends = self.timeline.save_at.tolist()
        self._checked = {0, *(end - 1 for end in ends), ends[-1] - 2}
        self._watched = {0, ends[-1] // 2, ends[-1] - 1}
        self._overwrites: bool | None = None  # whether `between` changes its input in place

    def run(
        self, v: Tensor, weights: Tensor | None, begin: int, end: int
    ) -> tuple[Tensor, Tensor | None]:
        for step in range(begin, end):
            seed = self._seed + ((step * _STRIDE + 2**63) % 2**64 - 2**63)
            length = self.timeline.stretch(step)[1]
            with seeded(int(seed) % 2**63 if self._seeds_between else None, v.device):
                moved = self._apply_between(v, step)
            if isinstance(length, np.ndarray) and not length.all():  # Some members wait.
                is_on = torch.from_numpy(length > 0).view(*v.shape[:-2], 1, 1)
                moved = moved.where(is_on.to(v.device), v)
            try:
                states, weights = self._one_step(step, length, moved, weights).run(moved, seed)
            except ValueError:
                if checks.values_of(v).isfinite().all() > checks.values_of(moved).isfinite().all():
                    raise ValueError(
                        f"between_steps returned states that are not finite, before step "
                        f"{step + 1}. Check it for a division by zero, or use a shorter dt."
                    ) from None
                raise
            if step == 0:
                self._look_at(moved, states)
            v = states.view(v.shape)
        return v, weights

    def _apply_between(self, v: Tensor, step: int) -> Tensor:
        given = v if self._overwrites is False else v.clone()
        version = _version_of(given)
        time, settings = self._time(step, v), self._call.settings
        if step in self._watched and torch.is_grad_enabled() and not _under_transform():
            with Watch(given, self._call.labels, settings.estimator == "potential") as watch:
                moved = self._between(given, time)
            if settings.keep_record or (isinstance(moved, Tensor) and moved.requires_grad):
                watch.warn()
        else:
            moved = self._between(given, time)
        if given is v and _version_of(v) != version:
            raise ValueError(
                f"between_steps changed its input in place before step {step + 1}, though not "
                "before the first. Let it return a new tensor."
            )
        if self._overwrites is None:
            self._overwrites = version is None or _version_of(given) != version
        if not isinstance(moved, Tensor) or moved.shape != v.shape or moved.device != v.device:
            found = (tuple(moved.shape), moved.device) if isinstance(moved, Tensor) else moved
            raise ValueError(
                f"between_steps must return the new states, of shape {tuple(v.shape)} on "
                f"{v.device}, got {found!r:.80}. Write it as lambda v, t: v + dt * force(v, t)."
            )
        return moved.to(v.dtype)

    def _time(self, step: int, like: Tensor) -> Tensor:
        """Of shape (), or (..., 1, 1) if the members' times can differ."""
        steps_done = self.timeline.time(step)
        if not isinstance(self._dt, Tensor):
            return like.new_full((), float(steps_done) * self._dt)
        time = torch.as_tensor(steps_done, device=self._dt.device) * self._dt
        if self._call.times is not None:
            is_shared = torch.allclose(time, time[0], rtol=1e-12, atol=0)
            time = time[0] if is_shared else time.view(like.shape[:-2])
        return (time[..., None, None] if time.ndim else time).to(like)

    def _one_step(
        self, step: int, length: np.ndarray | float, v: Tensor, weights: Tensor | None
    ) -> Call:
        settings, timeline = self._call.settings, Timeline(1, np.ones(1, np.int64))
        if isinstance(length, np.ndarray):
            timeline = Timeline(1, timeline.save_at, (length.T > 0).astype(int), length.T, length.T)

        def report(info: StepInfo) -> None:
            time = self._time(step + 1, info.velocities.new_empty((*v.shape[:-2], 0, 0)).double())
            whole = replace(
                info,
                step=step + 1,
                steps=self.timeline.steps,
                time=time.detach()[..., 0, 0] if time.ndim else float(time),
                initial_velocities=self._v0.detach(),
            )
            for observer in () if is_recomputing() else settings.on_step:
                observer(whole)

        one = replace(
            settings,
            timeline=timeline,
            keep_record=settings.keep_record or checks.needs_gradient(v),
            checkpoint_every=None,
            seed_is_fixed=False,
            is_checked=step in self._checked,
            on_step=(report,) if settings.on_step else (),
        )
        return self._call._replace(settings=one, times=None, weights=weights)


def _timeline_of_times(call: Call) -> Timeline:
    assert call.times is not None
    if checks.needs_gradient(call.times):
        raise ValueError(
            "times needs a gradient, but between_steps is given, whose effect per unit of time "
            "the solver cannot know. Detach times, or learn dt with steps= and use it in both."
        )
    timeline = timeline_through(checks.first_slice(call.times), checks.first_slice(call.dt))
    assert timeline.lengths is not None
    if (shortest := timeline.lengths[timeline.lengths > 0].min(initial=1)) < 0.999:
        warnings.warn(
            f"To end on the times, some steps are only {shortest:.3g} of dt long, and "
            "between_steps is called before each of them. Make the times multiples of dt.",
            stacklevel=2,
        )
    return timeline


def _version_of(tensor: Tensor) -> int | None:
    plain = torch.func.debug_unwrap(tensor)
    return None if plain.is_inference() else plain._version
