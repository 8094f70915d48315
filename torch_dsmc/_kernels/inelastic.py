"""Inelastic collisions of smooth spheres or discs: a granular gas."""

import copy
from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor

from .._support.checks import Number, Range, check_batch
from .._support.physical import Physical
from .interaction import Interaction
from .power_law import PowerLaw

_RESTITUTION = Range(0, includes_low=True, high=1)


class Inelastic(Physical, Interaction):
    """Smooth spheres of equal mass, in any dimension, that lose part of their speed on impact.

    A pair collides at the rate |u|^beta / epsilon, where u = v - w. The line of centres n is that
    of hard spheres, with a density proportional to |u·n|. The collision turns u·n into
    -restitution·(u·n), and leaves the rest of u as it is. In three dimensions and at a restitution
    of 1, this is `PowerLaw(beta, 0, epsilon)`.

    Args:
        restitution: From 0 to 1. Or a function, such as a network, that maps the impact speeds
            |u·n| of shape (n,) to restitutions of that shape.
        beta: At least 0. Hard spheres and discs have 1, and Maxwell molecules 0.
        epsilon: Positive; the inverse of the collision rate.

    >>> v = td.dsmc(torch.randn(1000, 2), td.Inelastic(0.5), dt=0.1, steps=20)
    >>> bool(v.var() < 0.5)
    True
    """

    _ranges: ClassVar[dict[str, Range]] = {
        "restitution": _RESTITUTION,
        "beta": PowerLaw._ranges["beta"],
        "epsilon": PowerLaw._ranges["epsilon"],
    }

    def __init__(
        self,
        restitution: Number | Callable[[Tensor], Tensor],
        beta: Number = 1.0,
        epsilon: Number = 1.0,
    ) -> None:
        super().__init__()
        if callable(restitution):
            self.__dict__["_ranges"] = {name: self._ranges[name] for name in ("beta", "epsilon")}
        self.restitution, self.beta, self.epsilon = restitution, beta, epsilon

    def rate(self, v: Tensor, w: Tensor) -> Tensor:
        return _speed(v - w) ** _like(self.beta, v) / _like(self.epsilon, v)

    def collide(self, v: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        u = v - w
        along = u / _speed(u)[:, None]
        # The direction of a Gaussian is uniform. A Rayleigh number along u weights it by |u·n|.
        gaussian, rayleigh = torch.randn_like(u), u.new_empty(len(u), 2).normal_().norm(dim=1)
        centres = gaussian + (rayleigh - (gaussian * along).sum(1))[:, None] * along
        centres = centres / _speed(centres)[:, None]
        impact = (u * centres).sum(1)
        kick = ((1 + self._restitution_at(impact.abs())) / 2 * impact)[:, None] * centres
        return v - kick, w + kick

    def _restitution_at(self, impact: Tensor) -> Tensor:
        if not callable(self.restitution):
            return _like(self.restitution, impact)
        restitution = self.restitution(impact)
        if not isinstance(restitution, Tensor) or restitution.shape != impact.shape:
            found = getattr(restitution, "shape", type(restitution).__name__)
            raise ValueError(
                f"restitution must return one value for each impact speed, shape "
                f"{tuple(impact.shape)}, got {found}. For a network, use net(speed[:, None])[:, 0]."
            )
        _RESTITUTION.check("What restitution returns", restitution.detach())
        return restitution

    def _for_one_call(self, batch: tuple[int, ...]) -> "Inelastic":
        """With its numbers checked and read once, rather than in every round."""
        frozen = copy.copy(self)
        for name, allowed in self._ranges.items():
            allowed.check(name, value := getattr(self, name))
            check_batch(name, value, batch)
            if isinstance(value, Tensor):
                value = value.reshape(()) if value.numel() == 1 else value.expand(batch)
            frozen.__dict__[name] = value
        return frozen


def _like(number: Number, like: Tensor) -> Tensor:
    return number.to(like) if isinstance(number, Tensor) else like.new_full((), number)


def _speed(u: Tensor) -> Tensor:
    """Never 0, so that a pair at rest has finite derivatives."""
    return u.norm(dim=1).clamp_min(torch.finfo(u.dtype).tiny ** 0.5)
