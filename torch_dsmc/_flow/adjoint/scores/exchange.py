"""Gradients by what shapes a collision's outcome: exchange probabilities, omega and the masses.

A score would be useless for a probability of 1e-5, and a mass changes no probability at all. So a
sample of the collisions is played again on the fitted g⁺: as it might have gone, and with each
offer decided the other way. The difference is what that offer's probability is worth.
"""

import warnings

import torch
from torch import Tensor

from ...._physics.collision import AT_REST, collide, deflect, dot, minus
from ...._physics.exchange import order_of, stretched
from ...._physics.law import BETA
from ...._physics.molecules import VIBRATION, Traits, by_mode, probability_at, share_anew
from ...._support.tensors import components
from ...._support.warnings import GradientWarning
from ...run.census import Census
from ...run.plan import Numbers, Plan
from ...run.problem import CELL, COLLISION_STATES, PARTNER_SPECIES, SPECIES, TURNED, Log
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
        molecular, real = plan.model.molecules.columns > 0, census.counts.real
        by_mass = wanted.masses and (molecular or len(plan.names) > 1)
        needed = by_mass or (molecular and (wanted.probability or wanted.coefficients))
        self.stride = max(real // (_LEAST + real // _ONE_IN), 1) if needed else 0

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
        plan, wanted, gas = self._plan, self._wanted, self._plan.model.molecules
        count, size = len(log.when), 3 + gas.columns
        kinds = log.tags[:, SPECIES].long(), log.tags[:, PARTNER_SPECIES].long()
        before = log.values[:, COLLISION_STATES:].double().view(count, 4, size)[:, :2].unbind(1)
        v, v1 = (components(state[:, :3]) for state in before)
        masses = masses if wanted.masses else masses.detach()
        mass, mass1 = masses[kinds[0]], masses[kinds[1]]
        a, u = mass / (mass + mass1), minus(v, v1)
        start = a * mass1 / 2 * dot(u, u).clamp_min(AT_REST)
        channel = torch.from_numpy(plan.model.channel)[kinds[0] * len(masses) + kinds[1]]
        order = order_of(
            (coefficients if wanted.coefficients else coefficients.detach())[channel, BETA]
        )
        turned, one = log.values[:, TURNED].double(), torch.ones_like(start.detach())
        change = deflect(u, one, 1 - turned, turned, self._uniform(count), one)
        patch = self._patch[log.tags[:, CELL]] * len(masses)
        frames = [self._frames.T[:, patch + kind].contiguous().unbind() for kind in kinds]
        fitted = [
            side.unbind() for side in potentials.permute(1, 2, 0)[:, : self._terms].contiguous()
        ]

        def gain(translation: Tensor, energies: list[Tensor]) -> Tensor:
            stretch = (translation / start).clamp_min(1e-12).sqrt() - 1
            after = collide(v, v1, stretched(u, change, stretch), a, 1 - a)
            total = 0 * one
            for frame, velocity, held, fit in zip(frames, after, energies, fitted, strict=True):
                terms = basis_terms(frame, (*velocity, *held.unbind(1)), self._terms)
                total = total + earning(fit, terms)
            return total

        energies = [state[:, 3:] for state in before]
        if not gas.columns:
            return gain(start, energies).sum()
        traits = [Traits(gas, *(torch.from_numpy(x)[kind] for x in gas[:2])) for kind in kinds]
        offers = [(side, mode) for side in range(2) for mode in range(2)]
        offers = [
            offer
            for offer in offers
            if gas.freedom[:, offer[1]].any() or gas.quanta.any() & offer[1]
        ]
        draws = {offer: self._uniform(count, 1 + gas.uniforms_for(offer[1])) for offer in offers}

        def play(flipped: tuple[int, int] | None) -> tuple[Tensor, Tensor, dict]:
            translation, held, log_chance, chances = start, list(energies), 0 * one, {}
            for (side, mode), uniform in draws.items():
                pool = translation + by_mode(held[side])[:, mode]
                chance = probability_at(table, kinds[side], mode, pool)
                taken = (uniform[:, 0] <= chance) ^ ((side, mode) == flipped)
                shared = share_anew(
                    traits[side], mode, translation, held[side], order, uniform[:, 1:]
                )
                translation = shared.translation.where(taken, translation)
                held[side] = shared.energies.where(taken[:, None], held[side])
                log_chance = log_chance + shared.log_chance * taken
                chances[side, mode] = chance.where(taken, -chance)
            return gain(translation, held), log_chance, chances

        with torch.set_grad_enabled(wanted.coefficients or wanted.masses or wanted.probability):
            played, log_chance, chances = play(None)
        worth = played.sum() if wanted.coefficients or wanted.masses else played.detach().sum()
        with torch.no_grad():
            surprise = played - gain(start, energies) if log_chance.requires_grad else 0
            flips = (
                offers
                if wanted.probability
                or wanted.masses
                or (gas.bounds[..., 0] < gas.bounds[..., 1]).any()
                else []
            )
            differences = {offer: played - play(offer)[0] for offer in flips}
        worth = worth + (surprise * log_chance).sum()
        return worth + sum((chances[offer] * differences[offer]).sum() for offer in flips)

    def _uniform(self, *shape: int) -> Tensor:
        return 1 - torch.rand(shape, dtype=torch.float64, device="cpu", generator=self._generator)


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
