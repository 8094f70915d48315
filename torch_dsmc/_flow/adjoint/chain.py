"""Let runs that continue each other share one fit of g, as if they were one run.

A fit needs some steps to catch up with ψ. Begun anew in each of many short runs, it never would.
"""

import warnings
from collections import deque
from dataclasses import dataclass, field, replace

from torch import Tensor

from ..._support.functions import backward_pass
from ..._support.graph import in_forward_order, notes_at
from ..._support.warnings import GradientWarning
from ..checks.advice import Growth
from ..run.census import Census
from ..run.plan import Plan
from ..run.problem import Probing, State
from .fitting import haste, lay_out
from .sweep import Fits

# A key of a node's metadata: a run's `Link` at its weights, and None at its other results.
_LINK = "torch_dsmc.link"

# A link keeps one in so many of its last particles, and so many links show theirs to the layout.
_THINNING, _SAMPLED_LINKS = 8, 32

# A map between runs leaves g much as it is if it moves each coordinate by this share of its spread.
_SMALL_MAP = 0.3

# A run that needs so much more haste than the one after it gets a fit of its own.
_OTHER_HASTE = 0.25

# Fits that are dropped so often, each within so many steps, bias a gradient.
_RESTARTS, _SHORT_FIT = 3, 100


@dataclass
class Baton:
    """What a run's adjoint works with, and then hands to that of the run before."""

    fits: Fits
    probing: Probing
    haste: float
    growth: Growth = field(default_factory=Growth)
    unit: float = 1.0  # of ψ in `fits` and `growth`
    spread: float = 0.0  # of the ψ that it was handed on with
    total: float = 0.0  # of the same, in absolute values

    def take_up(self, psi: Tensor, unit: float) -> None:
        """A ψ that has shrunk on its way, as through a hook, is not the one that was fitted."""
        factor = self.unit / unit if self.spread and _spread(psi) > self.spread / 2 else 0.0
        for values in (self.fits.coefficients, self.fits.right):
            values.mul_(factor)
        self.growth.rescale(factor)
        self.growth.earn((psi.abs().sum() / unit - factor * self.total / self.unit).clamp_min(0))
        self.unit = unit


def _spread(psi: Tensor) -> float:
    return float(psi.std()) if len(psi) > 1 else 0.0


class Link:
    """One run in a chain."""

    def __init__(
        self, plan: Plan, census: Census, start: State, end: State, earlier: "Link | None"
    ) -> None:
        self._plan, self._census, self._count = plan, census, len(end.species)
        rows, species = end.rows[:, ::_THINNING].clone(), end.species[::_THINNING].clone()
        self._sample = State(end.step, rows, species)
        continues = earlier and earlier._kind() == self._kind() and earlier._ends_near(start)
        self._earlier = earlier if continues else None
        self.steps_before: int = self._earlier._steps_so_far() if self._earlier else 0
        self._restarts: int = earlier._restarts if earlier else 0
        self._cuts_short = bool(earlier and not continues and earlier._has_a_short_fit())
        self._restarts += self._cuts_short
        # A queue, since vmap takes all its cotangents through one run before the next.
        self._batons: deque[Baton] = deque()
        self._pass = -1

    def _steps_so_far(self) -> int:
        return self.steps_before + self._plan.steps

    def _kind(self) -> tuple[object, ...]:
        plan, rows = self._plan, self._sample.rows
        box = plan.grid, plan.mesh.periodic, plan.open_faces
        return *box, plan.names, len(rows), rows.dtype, rows.device

    def _ends_near(self, start: State) -> bool:
        """Choosing among the particles leaves g as it is, and moving them far does not."""
        if len(start.species) != self._count or self._count <= _THINNING:
            return True
        before, after = (x.cpu().double() for x in (self._sample.rows, start.rows[:, ::_THINNING]))
        return bool(((after - before).square().mean(1) <= _SMALL_MAP**2 * before.var(1)).all())

    def _has_a_short_fit(self) -> bool:
        return self._census.counts.real > 0 and self._steps_so_far() < _SHORT_FIT

    def _waiting(self) -> deque[Baton]:
        """Those of an earlier backward pass belong to another loss."""
        if self._pass != backward_pass():
            self._pass, self._batons = backward_pass(), deque()
        return self._batons

    def receive(self, psi: Tensor, unit: float, states: list[State], earns: bool) -> Baton:
        """For a run that ends with this ψ. If its windows earn, they need a fit that suits them."""
        waiting, hurry = self._waiting(), haste(self._plan, self._census)
        baton = waiting.popleft() if waiting else None
        if not baton or (earns and hurry > baton.haste + _OTHER_HASTE):
            baton = Baton(*self._lay_out(states, hurry), hurry)
        baton.take_up(psi, unit)
        return baton

    def hand_on(self, baton: Baton, psi: Tensor) -> None:
        if self._earlier:
            baton.spread, baton.total = _spread(psi), float(psi.abs().sum())
            self._earlier._waiting().append(baton)
        elif self._cuts_short and self._restarts == _RESTARTS:
            warnings.warn(
                f"The adjoint starts afresh {_RESTARTS} times or more in this chain, each time "
                f"within {_SHORT_FIT} steps, which can bias the gradient by tens of per cent. Keep "
                "the grid, the kinds of faces, the species and the dtype from run to run, and move "
                f"the particles between runs by less than {_SMALL_MAP:.0%} of their spread; or "
                "make the runs longer.",
                GradientWarning,
                stacklevel=2,
            )

    def _lay_out(self, states: list[State], hurry: float) -> tuple[Fits, Probing]:
        if not self._earlier:
            return lay_out(self._plan, self._census, states, hurry)
        links = [self]
        while earlier := links[-1]._earlier:
            links.append(earlier)
        plan = replace(self._plan, steps=self._steps_so_far())
        census = Census(plan)
        for link in links:
            census.include(link._census)
        samples = [link._sample for link in links[1 :: len(links) // _SAMPLED_LINKS + 1]]
        return lay_out(plan, census, states + samples, hurry)


def link_behind(weight: Tensor) -> Link | None:
    """Of the run whose last weights these were made from."""
    nodes = in_forward_order([(weight.grad_fn, 0)], lambda node: _LINK in node.metadata)
    return next(filter(None, (node.metadata.get(_LINK) for node in nodes)), None)


def with_link(weight: Tensor, link: Link) -> Tensor:
    """A run's last weights, from which `link_behind` finds it."""
    if not weight.grad_fn:
        return weight
    marked = weight.clone()
    notes_at(weight)[_LINK], notes_at(marked)[_LINK] = None, link
    return marked
