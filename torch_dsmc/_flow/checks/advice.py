"""Warnings where users of DSMC go wrong. Each gives the figure and the remedy."""

import math
import warnings

import numpy as np
import torch
from torch import Tensor

from ..._support.least_squares import solve_normal_equations
from ..._support.warnings import GradientWarning, ResolutionWarning
from ..adjoint.tuning import STEADY_SHARE
from ..geometry.surface import NO_FACE
from ..grid import AXES
from ..run.census import Census
from ..run.plan import Plan
from ..run.problem import State
from ..walls.table import ACCOMMODATION, DENSITY, DRIFT, VARIANCE

# With fewer collisions than this, the figures below are mostly noise.
_LEAST_COLLISIONS = 50

_LEAST_IN_CELL = 8

# A mean over so many steps is taken to stand for a steady state.
_STEADY_WINDOW = 100

# In units of all that the particles earn: a derivative that is noise, a ψ that then counts as
# grown, and one that does so in any case.
_NOISY, _GROWN, _EXPLODED = 1.0, 1.5, 1e4

# The shares of that derivative are summed over at least so many steps, however short a run is.
_STEPS_IN_SHARE = 24


def _warn(message: str) -> None:
    warnings.warn(message, ResolutionWarning, stacklevel=3)


def advise(plan: Plan, census: Census) -> None:
    if census.counts.real < _LEAST_COLLISIONS:
        return
    grid, dt, path = plan.grid, plan.model.dt, census.mean_free_path
    for axis, (length, count) in enumerate(zip(grid.size, grid.cells, strict=True)):
        is_uniform = count == 1 and plan.mesh.periodic[axis]
        if length / count > path > 0 and not is_uniform:
            _warn(
                f"A cell is {length / count / path:.2g} mean free paths long along {AXES[axis]}, "
                "so the gas is too viscous and conducts too well. Use about "
                f"{math.ceil(3 * length / path)} cells there, a third of a mean free path each."
            )
    collisions = census.collisions_per_step * census.crowding
    if collisions > 1:
        _warn(
            f"dt={dt:.3g} is {collisions:.2g} collision times, so relaxation and transport are "
            f"wrong. Use dt={0.2 * dt / collisions:.2g} or less."
        )
    in_cell = max(census.company, census.particles / np.count_nonzero(plan.mesh.volume))
    if in_cell < _LEAST_IN_CELL:
        _warn(
            f"A cell holds about {in_cell:.2g} particles, so the same ones meet again and again, "
            f"which biases results and gradients. Use {math.ceil(20 * census.particles / in_cell)} "
            "particles or more, for 20 in a cell."
        )


class Growth:
    """Tells an adjoint that has amplified its own noise, segment by segment.

    ψ may well exceed all that a particle earns, as where the loss depends on a shock's place. So
    the segments' shares of the derivative by the log of the rate, their sums of W, must cancel too.
    """

    def __init__(self) -> None:
        self._earned = self._largest = 0.0
        self._derivatives, self._steps, self._has_warned = [0.0], 0, False

    def rescale(self, factor: float) -> None:
        self._earned, self._largest = factor * self._earned, factor * self._largest
        self._derivatives = [factor * share for share in self._derivatives]

    def earn(self, earnings: Tensor) -> None:
        self._earned += float(earnings.abs().sum())

    def look(self, psi: Tensor, weights: Tensor, steps: int) -> None:
        self._largest = max(self._largest, float(psi.abs().sum().nan_to_num(math.inf)))
        self._derivatives[-1] += float(weights.sum())
        self._steps += steps
        if self._steps >= _STEPS_IN_SHARE:
            self._derivatives, self._steps = [*self._derivatives, 0.0], 0

    def judge(self, census: Census) -> None:
        cancelling = sum(map(abs, self._derivatives)) - abs(sum(self._derivatives))
        grown = _GROWN if cancelling > _NOISY * self._earned else _EXPLODED
        if self._largest > grown * self._earned > 0 and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"The adjoint of this flow grew to {self._largest / self._earned:.2g} times the "
                f"loss's own terms, so the gradient is noise. Use more particles than "
                f"{census.company:.3g} in a cell.",
                GradientWarning,
                stacklevel=2,
            )


def _outlasts_a_shock(plan: Plan) -> bool:
    """Whether gas enters supersonically against a reservoir, and passes the box in the lead-in.

    Nothing holds such a shock in place, so a part of g never decays, and its size tells nothing.
    """
    surface, table, windows = plan.surface, plan.values.surroundings, plan.windows
    speed = (table[..., DRIFT : DRIFT + 3] * surface.normal[:, None]).sum(-1)
    has_gas = table[..., DENSITY] > 0
    lead_in = (windows.ends[0] - windows.length) * plan.model.dt
    for place in np.flatnonzero((has_gas & (speed > table[..., VARIANCE] ** 0.5)).any(1)):
        face = surface.boundary[place]
        if face >= NO_FACE:
            continue
        passes = speed[place].max() * lead_in > plan.grid.size[face // 2]
        if passes and has_gas[surface.boundary == face ^ 1].any():
            return True
    return False


class LeadIn:
    """Follows the size of g's smooth part, from the end of a run back to its start.

    g builds up during the window and decays before it. Whatever is left at the start belongs to
    the steady gradient, and is missing from it.
    """

    def __init__(self, plan: Plan, has_numbers: bool) -> None:
        self._plan = plan
        self._sizes: dict[int, float] = {}
        windows = plan.windows
        forgets = plan.values.surroundings[..., ACCOMMODATION].any()
        steady = len(windows.ends) == 1 and windows.length >= _STEADY_WINDOW
        self._active = bool(has_numbers and steady and forgets and not _outlasts_a_shock(plan))

    def look(self, step: int, state: State, psi: Tensor) -> None:
        end = int(self._plan.windows.ends[-1])
        previous = min(self._sizes, default=math.inf)
        if self._active and step <= end and (not step or previous - step >= end / 20):
            self._sizes[step] = self._smooth_size(state, psi)

    def _smooth_size(self, state: State, psi: Tensor) -> float:
        """Of ψ's projection on the conserved quantities times a few waves along each axis."""
        some, size = slice(None, None, len(psi) // 2048 + 1), self._plan.grid.size
        rows, values = (x[..., some].cpu().double().numpy() for x in (state.rows, psi))
        if len(values) < 100:
            return 0.0
        c = rows[:3] - rows[:3].mean(1, keepdims=True)
        c /= c.std() or 1
        phases = np.pi * rows[self._plan.model.layout.columns["position"]] / np.array(size)[:, None]
        waves = np.concatenate([np.ones_like(values)[None], np.cos(phases), np.cos(2 * phases)])
        terms = (np.stack([np.ones_like(values), *c, (c * c).sum(0) - 3])[:, None] * waves).reshape(
            -1, len(values)
        )
        if self._plan.model.candidates.sum() == 0:  # Each species' number is conserved.
            kinds = state.species[some].cpu().numpy()
            values = values - (np.bincount(kinds, values) / np.bincount(kinds).clip(1))[kinds]
        basis, right = torch.from_numpy(terms), torch.from_numpy(values)
        fit = solve_normal_equations(basis @ basis.T, basis @ right, ridge=1e-6)
        explained = float(fit @ basis @ right)
        return math.sqrt(max(explained - len(terms) * values.var(), 0) / len(values))

    def judge(self, steps_before: int) -> None:
        """The gradient goes on through so many steps of earlier runs."""
        if len(self._sizes) < 3 or 0 not in self._sizes:
            return
        steps, sizes = np.array(sorted(self._sizes.items())).T
        windows, peak = self._plan.windows, sizes.max()
        lead_in = int(windows.ends[0]) - windows.length
        sizes[0] = sizes[steps <= lead_in].min()  # g only decays there, so a rise is noise.
        if not sizes[0]:
            return
        rising = np.maximum.accumulate(sizes[::-1])
        memory = np.interp(0.63 * peak, rising, steps[-1] - steps[::-1])
        at_window = np.interp(lead_in, steps, sizes)
        if at_window > 1.5 * sizes[0]:
            memory = lead_in / math.log(at_window / sizes[0])
        inside = ((sizes[1:] + sizes[:-1]) / 2 * np.diff(steps)).sum()
        missing = sizes[0] * memory / (inside + sizes[0] * memory)
        missing *= math.exp(-steps_before / max(memory, 1))
        if missing > STEADY_SHARE:
            needed = lead_in + memory * math.log(missing / (STEADY_SHARE / 6))
            _warn(
                f"The lead-in of {steps_before + lead_in} steps before the averaging window is too "
                f"short for a steady gradient: roughly {missing:.0%} of it lies before the start. "
                f"Use steps={windows.length + 10 * math.ceil(needed / 10)} or more, after a warm "
                "start too. If the flow is meant to be transient, the gradient is right as it is."
            )
