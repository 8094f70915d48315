"""Weightless molecules: they fly, hit walls and collide as real ones do, but change nothing.

Such a molecule's worth is what it earns, plus g⁺(v₁′) - g⁻(v₁) for each partner. Its mean is g at
the molecule's birth, also where there is no gas to fit g on.

The fit serves only for velocities that the gas has. Within that reach, a collision may end the
molecule, and g⁺(v′) stands for the rest of its life, as in the damping of a real particle's ψ. A
partner that is thrown beyond it goes on as a further weightless molecule, whose worth is its g⁺.

A backend's stepper moves them, without collisions. Their partners come from the real gas, which
runs beside them. Values of g wait until the backward pass has the fit for their time.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._physics.law import SHARE
from ..events.each import subkey, uniform
from ..events.hits import identity_of
from ..events.log import EARNED, ENTERED, KIND, LEFT, PARTICLE, Log
from ..events.rounds import ACCEPT, below, is_tallied_late, rounds_in_layer
from ..geometry.mesh import cell_at
from ..run.plan import Plan
from ..run.problem import NONE, PAIRS, Backend, Probing, State, Tallies, as_tensors, step_key
from ..torch.collide import log_rate, scatter
from .basis import basis
from .earnings import Earnings
from .potential import CENTRE, INVERSE_SPREAD, correction_weight, strength
from .sweep import Fits
from .tuning import COMPANY, DAMPING, MOST_PARTNERS, REACH

# Which of a key's uniform numbers decides if a molecule takes a step's rounds, or one is strong.
_MEMBER = _STRONG = 8


class _Collisions(NamedTuple):
    """Of one round. A dimension of 2 holds the weightless molecule, and then its partner."""

    owner: Tensor  # (n,) the weightless molecule's number
    groups: Tensor  # (2, n) of the fit
    ends: Tensor  # (2, n) whether g⁺ stands for the rest of its life
    forgotten: Tensor  # (2, n)
    before: Tensor  # (state, n) of the partner
    after: Tensor  # (state, 2, n)


class _Meeting(NamedTuple):
    """The weightless molecules and then a sample of the real gas, in one step."""

    rows: Tensor
    species: Tensor
    cell: Tensor
    company: Tensor  # (C·S,) real particles
    goes_on: Tensor  # for each weightless molecule
    recruits: list[tuple[Tensor, ...]]  # the rows, species, identities and owners of new ones


class Weightless:
    """A crowd of them. They are numbered as they are born, those of the start first.

    Two with the same identity draw the same random numbers.

    Attributes:
        worth: Of each, in float64 on the host. It is whole once `credit` has seen every step.
        alive: For each that is left at the end, the number that its worth goes to.
        collisions: How many they have had.
    """

    def __init__(
        self, plan: Plan, backend: Backend, fits: Fits, start: State, candidates: np.ndarray
    ) -> None:
        """`candidates` enter as those of `Model` do."""
        self._plan, self._backend, self._fits, like = plan, backend, fits, start.rows
        self._model, self._tables = as_tensors(plan.model, like), plan.tables.to(like)
        self._key, self._is_fed = subkey(plan.model.key, -1) % 2**63, candidates.any()
        never = np.full_like(plan.model.log_exposure, -1e4)
        model = plan.model._replace(key=self._key, candidates=candidates, log_exposure=never)
        self._stepper = backend.Stepper(model, plan.tables, like, Probing(0.0, 0.0, 0.0))
        self._crowd, self._born, self.collisions = start, len(start.species), 0
        self.alive = torch.arange(self._born, device=like.device)
        self._earnings = like.new_zeros(self._born)
        self._entries: list[Log] = []
        self._waiting: dict[int, list[_Collisions]] = {}  # by step

    def live(self, gas: State, earnings: Earnings) -> None:
        """Through the whole run, beside the real gas that starts in this state."""
        plan = self._plan
        real = self._backend.Stepper(plan.model, plan.tables, gas.rows, None)
        real.load(gas)
        self._advance(0, earnings.at_end_of(0))
        for step in range(plan.steps):
            if not len(self.alive) and not self._is_fed:
                break
            prices = earnings.between(step, step + 1)
            if not is_tallied_late(gas.step + step, plan.model.takes_turns):
                self._advance(0, prices._replace(faces=NONE.faces))
                prices = prices._replace(cells=NONE.cells)
            self._collide(real.state())
            real.advance(1)
            self._advance(1, prices)
            self._advance(0, earnings.at_end_of(step + 1))
        self.worth = self._earnings[: self._born].cpu().double()

    @property
    def entries(self) -> Log:
        """The hits by which they came in, on the host, in the order of their numbers."""
        return Log(*map(torch.cat, zip(*self._entries, strict=True)))

    def _advance(self, steps: int, prices: Tallies) -> None:
        if not steps and not len(prices.cells):
            return
        self._stepper.load(self._crowd)
        self._stepper.advance(steps, prices=prices)
        record, self._crowd = self._stepper.record(), self._stepper.state()
        hits, count = record.hits, record.born - len(self.alive)
        numbers = torch.cat(
            [self.alive, self._born + torch.arange(count, device=self.alive.device)]
        )
        self._born += count
        if self._born > len(self._earnings):
            self._earnings = torch.cat([self._earnings, self._earnings.new_zeros(self._born)])
        self.alive = numbers[record.survivors]
        self._earnings.index_add_(0, self.alive, self._stepper.earned()[0])
        left = hits.tags[:, KIND] == LEFT
        self._earnings.index_add_(0, numbers[hits.tags[:, PARTICLE]], hits.values[:, EARNED] * left)
        if count:
            on_host = Log(*(part.cpu() for part in hits))
            entries = on_host.take(on_host.tags[:, KIND] == ENTERED)
            self._entries.append(entries.take(entries.tags[:, PARTICLE].argsort()))

    def _collide(self, gas: State) -> None:
        """In the rounds and layers of `events.rounds`, each with a new partner from its cell."""
        model, crowd, count = self._model, self._crowd, len(self.alive)
        if not count or not len(gas.species):
            return
        stride, kinds = len(gas.species) // MOST_PARTNERS + 1, len(model.masses)
        some = slice(gas.step % stride, None, stride)
        rows = torch.cat([crowd.rows, gas.rows[:, some]], 1)
        species = torch.cat([crowd.species, gas.species[some]]).long()
        cell = cell_at(model.mesh, rows[model.layout.columns["position"]])
        listed, order = (cell * kinds + species)[count:].sort(stable=True)
        every = torch.arange(len(model.log_exposure) * kinds + 1, device=cell.device)
        starts = torch.searchsorted(listed, every)
        goes_on = torch.ones_like(self.alive, dtype=torch.bool)
        meeting = _Meeting(rows, species, cell, stride * starts.diff(), goes_on, [])

        rounds, sizes = rounds_in_layer(model.mesh.axes), starts[::kinds].diff()[cell[:count]]
        keys = subkey(step_key(self._key, crowd.step, PAIRS), crowd.identities().long())
        own = ((uniform(rows, keys, _MEMBER) <= 1 / rounds) & (sizes > 0)).nonzero()[:, 0]
        first, sizes, keys = starts[kinds * cell[own]], sizes[own], keys[own]
        exposure = model.log_exposure[cell[own]] + (stride * sizes).to(rows.dtype).log()
        number, layers = 0, 1
        while number < layers * rounds and len(own):
            key = subkey(keys, number)
            pair = torch.stack([own, count + order[first + below(key, sizes)]])
            chance = (exposure + log_rate(model, self._tables, rows, species, pair)).exp()
            layers = max(layers, math.ceil(chance.max())) if number < rounds else layers
            accepted = uniform(rows, key, ACCEPT) <= chance - number // rounds
            if len(chosen := (accepted & goes_on[own]).nonzero()[:, 0]):
                self._scatter(meeting, pair[:, chosen], key[chosen])
            number += 1
        kept = goes_on.nonzero()[:, 0]
        staying = rows[:, kept], species[kept], crowd.identities()[kept], self.alive[kept]
        rows, species, identity, self.alive = (
            torch.cat(column, -1) for column in zip(staying, *meeting.recruits, strict=True)
        )
        self._crowd = State(crowd.step, rows, species.int(), identity.int())

    def _scatter(self, meeting: _Meeting, pair: Tensor, key: Tensor) -> None:
        """On copies of both sides, so that the real one stays as it is."""
        model, fits, (own, partner), count = self._model, self._fits, pair, len(self._model.masses)
        cell, species, after = meeting.cell[own], meeting.species[pair], meeting.rows[:, pair]
        places = torch.arange(pair.numel(), device=pair.device).view_as(pair)
        turned, _ = scatter(model, self._tables, after.flatten(1), species.flatten(), places, key)
        meeting.rows[:, own] = after[:, 0]
        forgotten = strength(turned, model.laws[species.flip(0) * count + species, SHARE])

        groups = fits.patch[cell] * count + species
        frames = fits.frames.T[:, groups]
        c = (after[:3] - frames[CENTRE : CENTRE + 3]) * frames[INVERSE_SPREAD]
        has_company = meeting.company[cell * count + species] >= COMPANY
        is_known = (c.square().sum(0) < REACH**2) & has_company
        # A weak collision changes no one's role, or the crowd would grow without bound. Nor does
        # any in a closed box, whose fit leaves out what all particles share.
        is_strong = (uniform(turned, key, _STRONG) <= DAMPING * forgotten) & model.is_open
        ends = torch.stack([is_known[0] & is_strong[0], is_known[1] | ~is_strong[1]])
        meeting.goes_on[own], owner = ~ends[0], self.alive[own]
        far = (~ends[1]).nonzero()[:, 0]
        meeting.recruits.append(
            (after[:, 1, far], species[1, far], identity_of(key[far]), owner[far])
        )
        state = slice(model.layout.state)
        found = _Collisions(
            owner, groups, ends, forgotten, meeting.rows[state, partner], after[state]
        )
        self.collisions += len(owner)
        self._waiting.setdefault(self._crowd.step, []).append(found)

    def credit(self, first: int, last: int, later: Any) -> None:
        """For these steps. The fit is now that at `first`, and had the coefficients `later`."""
        fits, steps = self._fits, range(first, last)
        rounds = [(step, found) for step in steps for found in self._waiting.pop(step, ())]
        if not rounds:
            return
        met = _Collisions(*(torch.cat(x, -1) for x in zip(*(x for _, x in rounds), strict=True)))
        times = [torch.full_like(x.before[0], (step - first) / len(steps)) for step, x in rounds]
        along, groups = torch.cat(times), met.groups

        def g(side: int, states: Tensor, corrected: Tensor) -> Tensor:
            terms, own = basis(fits.frames[groups[side]], states.T, fits.terms), groups[side]
            now, then = (
                (x[:, own, : fits.terms] * terms).sum(2) for x in (fits.coefficients, later)
            )
            fit, correction = now.lerp(then, along)
            return fit + corrected * correction

        weights = correction_weight(met.forgotten)
        gains = -g(1, met.before, 0 * along)
        for side in range(2):
            gains += g(side, met.after[:, side], weights[side]).where(met.ends[side], 0)
        self.worth.index_add_(0, met.owner.cpu(), gains.cpu().double())
