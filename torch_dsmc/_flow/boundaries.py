"""Walls, and states of the gas that serve as a start or as a reservoir."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from .._initial.noise import as_numbers
from .._support.checks import FINITE, NON_NEGATIVE, POSITIVE, Number, Range
from .._support.physical import Physical

Numbers = Number | Sequence[Any] | Mapping[str, Any]

_SHARE = Range(0, includes_low=True, high=1)


class Surroundings(Physical):
    """Holds numbers that may differ by cell and, given as dicts, by species.

    A species' own numbers sit in a module of their own, `self["He"]`, and override the common ones.
    """

    def __init__(self, **numbers: Numbers | None) -> None:
        super().__init__()
        self.names: tuple[str, ...] = ()
        self.species = nn.ModuleList()
        for name, value in numbers.items():
            if value is not None:
                setattr(self, name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self._ranges:
            super().__setattr__(name, value)
        elif isinstance(value, Mapping):
            self._set_by_species(name, value)
        elif self._owners(name):
            self._set_by_species(name, dict.fromkeys(self.names, value))
        else:
            if isinstance(value, list | tuple | np.ndarray):
                value = as_numbers(name, value)
            elif name == "velocity" and isinstance(value, int | float):
                value = torch.full((3,), float(value))
            super().__setattr__(name, value)

    def _set_by_species(self, name: str, values: Mapping[str, Any]) -> None:
        for species, value in values.items():
            if str(species) not in self.names:
                own = type(self).__new__(type(self))
                Surroundings.__init__(own)
                self.names += (str(species),)
                self.species.append(own)
            setattr(self[str(species)], name, value)

    def __getitem__(self, species: str) -> Any:
        if species not in self.names:
            raise KeyError(
                f"This {type(self).__name__} has no numbers of its own for {species!r}. It has "
                f"them for: {', '.join(self.names) or 'no species'}."
            )
        return self.species[self.names.index(species)]

    def _owners(self, name: str) -> list[Any]:
        return [own for own in self.species if getattr(own, name, None) is not None]

    def learn(self, *names: str) -> Self:
        """Turn the named numbers into parameters, for every species, and return the module."""
        for name in names:
            for owner in self._owners(name) or [super()]:
                owner.learn(name)
        return self

    def _number(self, name: str, species: str) -> Number | None:
        own = getattr(self[species], name, None) if species in self.names else None
        return getattr(self, name, None) if own is None else own


class Wall(Surroundings):
    """Maxwell's wall: it re-emits diffusely with probability `accommodation`, else specularly.

    Each number is one value, or one for each cell of the face, or a dict of those by species.
    A diffuse hit re-emits internal energy at the wall's temperature, and a specular one keeps it.

    Args:
        temperature: In K; or a variance, for a kernel without a mass.
        velocity: Three components, in the wall's own plane. The normal one gets no gradient.
        accommodation: From 0 to 1. It is learned as it is, so clamp it after each step.

    >>> wall = td.Wall(300.0, accommodation=0.8).learn("accommodation")
    >>> [name for name, _ in wall.named_parameters()]
    ['accommodation']
    """

    _ranges: ClassVar[dict[str, Range]] = {
        "temperature": POSITIVE,
        "velocity": FINITE,
        "accommodation": _SHARE,
    }

    def __init__(
        self, temperature: Numbers, velocity: Numbers = 0, accommodation: Numbers = 1.0
    ) -> None:
        super().__init__(temperature=temperature, velocity=velocity, accommodation=accommodation)


class CercignaniLampis(Surroundings):
    """A wall that remembers part of the incoming velocity. At 1 and 1 it is diffuse.

    Numbers are given as for `Wall`. Internal energy is re-emitted at the wall's temperature.

    Args:
        temperature, velocity: As for `Wall`. Scattering happens in the wall's own frame.
        normal: The accommodation of the normal energy, from 0 to 1.
        tangential: That of the tangential momentum, from 0 to 2. Above 1 it scatters backward.
    """

    _ranges: ClassVar[dict[str, Range]] = {
        "temperature": POSITIVE,
        "velocity": FINITE,
        "normal": _SHARE,
        "tangential": Range(0, includes_low=True, high=2),
    }

    def __init__(
        self,
        temperature: Numbers,
        velocity: Numbers = 0,
        normal: Numbers = 1.0,
        tangential: Numbers = 1.0,
    ) -> None:
        super().__init__(
            temperature=temperature, velocity=velocity, normal=normal, tangential=tangential
        )


class GasState(Surroundings):
    """Local equilibrium: a start for `Flow.fill`, or as a boundary an open face to a reservoir.

    Each number is one value, or one for each cell. For a `Mixture`, `density` is a dict by species
    name, and the others may be.

    Args:
        density: Molecules per volume; 0 is a vacuum.
        temperature: In K; or a variance, for a kernel without a mass. A start also takes one for
            each cell and axis, shape (*cells, 3).
        velocity: Three components.
        rotational_temperature, vibrational_temperature: By default, `temperature`.

    >>> td.GasState(density={"He": 3e19, "Ar": 7e19}, temperature=300.0)["He"].density
    3e+19
    """

    _ranges: ClassVar[dict[str, Range]] = {
        "density": NON_NEGATIVE,
        "temperature": POSITIVE,
        "velocity": FINITE,
        "rotational_temperature": POSITIVE,
        "vibrational_temperature": POSITIVE,
    }

    def __init__(
        self,
        density: Numbers,
        temperature: Numbers,
        velocity: Numbers = 0,
        rotational_temperature: Numbers | None = None,
        vibrational_temperature: Numbers | None = None,
    ) -> None:
        super().__init__(
            density=density,
            temperature=temperature,
            velocity=velocity,
            rotational_temperature=rotational_temperature,
            vibrational_temperature=vibrational_temperature,
        )


def shape_of(value: Number | None) -> tuple[int, ...]:
    return tuple(value.shape) if isinstance(value, Tensor) else ()
