"""Gradients by what shapes a collision's outcome: exchange probabilities, omega and the masses.

A score would be useless for a probability of 1e-5, and a mass changes no probability at all. So a
sample of the collisions is played again on the fitted g⁺: as it might have gone, and with each
offer decided the other way. The difference is what that offer's probability is worth.
"""

import warnings

import torch
from torch import Tensor

from ...._physics.collision import AT_REST, collide, deflect, dot
from ...._physics.exchange import order_of, stretched
from ...._physics.law import BETA
from ...._physics.molecules import VIBRATION
from ...._support.warnings import GradientWarning
from ...events.internal import exchange
from ...events.log import CELL, PARTNER_SPECIES, SPECIES, TURNED, Log, before_collisions
from ...run.census import Census
from ...run.layout import MODES
from ...run.plan import Numbers, Plan
from ...run.problem import as_tensors
from ...run.tallies import COUNT, INTERNAL, earning
from ..basis import basis_terms
from ..sweep import Fits

# The collisions that are played again: so many, and one in so many of the rest.
_LEAST, _ONE_IN = 20_000, 128

# So many are played together, since each tensor operation has a cost of its own.
_AT_ONCE = 8192

# Fewer vibrating particles than this say too little about what a quantum is worth.
_LEAST_EXCITED = 20


class ExchangeScores:
    def __init__(
        self, plan: Plan, census: Census, fits: Fits, wanted: Numbers, generator: torch.Generator
    ) -> None:
        self._plan, self._wanted, self._generator = plan, wanted, generator
        self._frames, self._patch = fits.frames.cpu().double(), fits.patch.cpu()
        self._terms = fits.terms
        self._waiting: list[list[Tensor]] = []
        molecular, real = plan.model.molecules.present, census.counts.real
        by_mass = wanted.masses and (molecular or len(plan.names) > 1)
        needed = by_mass or (molecular and (wanted.probability or wanted.coefficients))
        self.stride = max(real // (_LEAST + real // _ONE_IN), 1) if needed else 0
        # An offer's chance can depend on the masses and on omega too, through the pooled energy.
        gas = plan.model.molecules
        varies = wanted.probability or (gas.bounds[..., 0] < gas.bounds[..., 1]).any()
        self._offers = [k for k in range(4) if varies and gas.has_mode[:, k & 1].any()]

    def add(self, log: Log, potentials: Tensor, sums: Numbers) -> None:
        self._waiting.append([part.clone() for part in (*log, potentials)])
        if sum(len(parts[0]) for parts in self._waiting) >= _AT_ONCE:
            self.play_waiting(sums)

    def play_waiting(self, sums: Numbers) -> None:
        if not self._waiting:
            return
        *columns, potentials = map(torch.cat, zip(*self._waiting, strict=True))
        log, values, self._waiting = Log(*columns), self._plan.values, []
        leaves = [
            torch.from_numpy(x).requires_grad_()
            for x in (values.coefficients, values.masses, values.probability)
        ]
        totals = sums.coefficients, sums.masses, sums.probability
        for begin in range(0, len(log.when), 2 * _AT_ONCE):
            part = slice(begin, begin + 2 * _AT_ONCE)
            with torch.enable_grad():
                worth = self._worth(log.take(part), potentials[part], *leaves)
            if worth.requires_grad:
                slopes = torch.autograd.grad(worth, leaves, materialize_grads=True)
                for total, slope in zip(totals, slopes, strict=True):
                    total += self.stride * slope

    def _worth(
        self, log: Log, potentials: Tensor, coefficients: Tensor, masses: Tensor, table: Tensor
    ) -> Tensor:
        """A sum whose gradient is that of the collisions' expected g⁺."""
        plan, wanted, count = self._plan, self._wanted, len(log.when)
        kinds = log.tags[:, SPECIES].long(), log.tags[:, PARTNER_SPECIES].long()
        before = torch.cat(before_collisions(log.values, plan.model.layout)).T.double().contiguous()
        v, v1 = before[:3].tensor_split(2, 1)
        masses = masses if wanted.masses else masses.detach()
        mass, mass1 = masses[kinds[0]], masses[kinds[1]]
        a, u = mass / (mass + mass1), v - v1
        turned, one = log.values[:, TURNED].double(), torch.ones_like(u[0])
        turn = 1 - torch.rand(count, dtype=torch.float64, device="cpu", generator=self._generator)
        change = deflect(u, one, 1 - turned, turned, turn, one)
        patch = self._patch[log.tags[:, CELL]] * len(masses)
        frames = [self._frames.T[:, patch + kind].contiguous().unbind() for kind in kinds]
        fitted = potentials.permute(1, 2, 0)[:, : self._terms].contiguous()

        def gain(stretch: Tensor, states: Tensor) -> Tensor:
            after = collide(v, v1, stretched(u, change, stretch), a, 1 - a)
            total, energies = 0 * one, states[MODES:].tensor_split(2, 1)
            for frame, velocity, held, fit in zip(frames, after, energies, fitted, strict=True):
                terms = basis_terms(frame, (*velocity, *held), self._terms)
                total = total + earning(fit.unbind(), terms)
            return total

        if not plan.model.molecules.present:
            return gain(0 * one, before).sum()
        gas = as_tensors(plan.model.molecules, before)._replace(probability=table)
        channel = torch.from_numpy(plan.model.channel)[kinds[0] * len(masses) + kinds[1]]
        beta = (coefficients if wanted.coefficients else coefficients.detach())[channel, BETA]
        sizes = a * mass1, dot(u, u).clamp_min(AT_REST), order_of(beta)
        i, j = torch.arange(2 * count, device="cpu").tensor_split(2)
        keys = torch.randint(2**62, (count,), device="cpu", generator=self._generator)

        def play(flipped: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
            states = before.clone()
            return states, *exchange(gas, states, (i, j), kinds, *sizes, keys, flipped)

        with torch.set_grad_enabled(wanted.coefficients or wanted.masses):
            states, stretch, log_chance, _ = play(-1)
            played = gain(stretch, states)
        worth = played.sum()
        if log_chance.requires_grad:
            with torch.no_grad():
                surprise = played - gain(0 * one, before)
            worth = worth + (surprise * log_chance).sum()
        for offer in self._offers:
            states, stretch, _, chance = play(offer)
            with torch.no_grad():
                difference = played - gain(stretch, states)
            worth = worth + (chance * difference).sum()
        return worth


def warn_if_frozen(plan: Plan, census: Census, species: int) -> None:
    """Called when the probability of that species' vibration gets its gradient."""
    quanta = plan.model.molecules.quanta[species]
    sums = census.sums.reshape(-1, len(plan.names), census.sums.shape[-1])[:, species].sum(0)
    if not quanta.any() or not sums[COUNT]:
        return
    excited = sums[INTERNAL + VIBRATION] / (census.states * quanta[quanta > 0].min())
    if excited < _LEAST_EXCITED:
        more = (
            f"{_LEAST_EXCITED / excited:.2g} times as many particles"
            if excited
            else "more particles"
        )
        warnings.warn(
            f"Only about {excited:.2g} particles vibrate, too few to tell what a quantum is worth, "
            "so the gradient by the vibrational probability is unreliable. It takes "
            f"{_LEAST_EXCITED}: use {more}, a warmer vibrational_temperature, or discrete=False.",
            GradientWarning,
            stacklevel=2,
        )
