"""Walls, and states of the gas that serve as a start or as a reservoir."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from .._support.checks import FINITE, NON_NEGATIVE, POSITIVE, Number, Range
from .._support.physical import Physical
from .._support.tensors import tensors_in

Numbers = Number | Sequence[Any] | np.ndarray | Mapping[str, Any]

_SHARE = Range(0, includes_low=True, high=1)
_OF_MODES = dict.fromkeys(("rotational_accommodation", "vibrational_accommodation"), _SHARE)


class Surroundings(Physical):
    """Holds numbers that may differ by cell and, given as dicts, by species.

    A species' own numbers sit in a module of their own, `self["He"]`, and override the common ones.
    A list or an array is treated like a float: it keeps all its digits, and stays out of the
    `state_dict` until it is learned.
    """

    _leader: ClassVar[str]  # what the optional numbers follow by default

    def __init__(self, **numbers: Numbers | None) -> None:
        super().__init__()
        self.names: tuple[str, ...] = ()
        self.species = nn.ModuleDict()
        for name, value in numbers.items():
            setattr(self, name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self._ranges:
            super().__setattr__(name, value)
        elif isinstance(value, Mapping):
            for species, number in value.items():
                self._add_species(str(species))._set_common(name, number)
            self._forget(name)
            self._forget_by_species(name, but=tuple(map(str, value)))
        else:
            self._set_common(name, value)
            self._forget_by_species(name, but=())

    def __getattr__(self, name: str) -> Any:
        if name in self._ranges and not self._has(name) and (owners := self._owners(name)):
            return {species: getattr(own, name) for species, own in owners.items()}
        return super().__getattr__(name)

    def _set_common(self, name: str, value: Any) -> None:
        if name == "velocity" and isinstance(value, Real) and value == 0:
            value = (0.0, 0.0, 0.0)
        is_listed = isinstance(value, list | tuple | np.ndarray)
        number = as_tensor(name, value) if is_listed else value
        if name == "velocity" and shape_of(number)[-1:] != (3,):
            raise ValueError(
                f"velocity must have three components, got {value!r}. Pass (ux, uy, uz), or shape "
                "(*cells, 3)."
            )
        super().__setattr__(name, number)
        # The mark lets it come back as it was, as it does after `wall.velocity *= 2`.
        is_plain = not tensors_in(value) if is_listed else hasattr(value, "_was_listed")
        if is_plain and name in self._buffers:
            self.__dict__[name] = self._buffers.pop(name)
            self.__dict__[name]._was_listed = True

    def _add_species(self, species: str) -> "Surroundings":
        if species not in self.names:
            own = type(self).__new__(type(self))
            Surroundings.__init__(own)
            own._format = self._format
            self.names += (species,)
            self.species[_key(species)] = own
        return self[species]

    def _forget_by_species(self, name: str, but: tuple[str, ...]) -> None:
        for species, own in self._owners(name).items():
            if species not in but:
                own._forget(name)
            if not any(map(own._has, own._ranges)):
                del self.species[_key(species)]
                self.names = tuple(each for each in self.names if each != species)

    def __getitem__(self, species: str) -> Any:
        if species not in self.names:
            raise KeyError(
                f"This {type(self).__name__} has no numbers of its own for {species!r}. It has "
                f"them for: {', '.join(self.names) or 'no species'}."
            )
        return self.species[_key(species)]

    def _owners(self, name: str) -> dict[str, "Surroundings"]:
        """The species that have this number of their own."""
        return {species: self[species] for species in self.names if self[species]._has(name)}

    def learn(self, *names: str) -> Self:
        """Turn the named numbers into parameters, for every species, and return the module."""
        for name in names:
            owners = self._owners(name)
            for own in owners.values():
                own.learn(name)
            if name in self._optional and not owners and not self._has(name):
                raise ValueError(
                    f"{name} has no value to start from: it follows {self._leader}. Set it first."
                )
            if name in self._ranges and isinstance(listed := self.__dict__.get(name), Tensor):
                like = self._like()
                dtype = torch.promote_types(like.dtype, torch.float32)
                self._set_common(name, listed.detach().to(dtype).to(like.device))
            if self._has(name) or not owners:
                super().learn(name)
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in self._optional:  # An older pickle may lack it.
            if not self._has(name) and not self._owners(name):
                self.__dict__[name] = None

    def __repr__(self) -> str:
        return super().__repr__() if self.names else f"{type(self).__name__}({self.extra_repr()})"

    def _number(self, name: str, species: str) -> Number | None:
        holder = self._owners(name).get(species, self)
        return getattr(holder, name) if name in self._ranges and holder._has(name) else None


class Wall(Surroundings):
    """Maxwell's wall: it re-emits diffusely with probability `accommodation`, else specularly.

    Each number is one value, or one for each cell of the face, or a dict of those by species.

    Args:
        temperature: In K; or a variance, for a kernel without a mass.
        velocity: Three components, in the wall's own plane. The normal one gets no gradient.
        accommodation: From 0 to 1. It is learned as it is, so clamp it after each step.
        rotational_accommodation, vibrational_accommodation: The chance that a hit of either kind
            draws that energy anew, at the wall's temperature. By default, the diffuse hits do.

    >>> wall = td.Wall(300.0, accommodation=0.8).learn("accommodation")
    >>> [name for name, _ in wall.named_parameters()]
    ['accommodation']
    """

    _ranges: ClassVar[dict[str, Range]] = {
        "temperature": POSITIVE,
        "velocity": FINITE,
        "accommodation": _SHARE,
        **_OF_MODES,
    }
    _optional: ClassVar[tuple[str, ...]] = tuple(_OF_MODES)
    _leader = "accommodation"

    def __init__(
        self,
        temperature: Numbers,
        velocity: Numbers = 0,
        accommodation: Numbers = 1.0,
        rotational_accommodation: Numbers | None = None,
        vibrational_accommodation: Numbers | None = None,
    ) -> None:
        super().__init__(
            temperature=temperature,
            velocity=velocity,
            accommodation=accommodation,
            rotational_accommodation=rotational_accommodation,
            vibrational_accommodation=vibrational_accommodation,
        )


class CercignaniLampis(Surroundings):
    """A wall that remembers part of the incoming velocity. At 1 and 1 it is diffuse.

    Numbers are given as for `Wall`.

    Args:
        temperature, velocity: As for `Wall`. Scattering happens in the wall's own frame.
        normal: The accommodation of the normal energy, from 0 to 1.
        tangential: That of the tangential momentum, from 0 to 2. Above 1 it scatters backward.
        rotational_accommodation, vibrational_accommodation: As for `Wall`. By default they are 1,
            except at a mirror, where `normal` and `tangential` are both 0.
    """

    _ranges: ClassVar[dict[str, Range]] = {
        "temperature": POSITIVE,
        "velocity": FINITE,
        "normal": _SHARE,
        "tangential": Range(0, includes_low=True, high=2),
        **_OF_MODES,
    }
    _optional: ClassVar[tuple[str, ...]] = tuple(_OF_MODES)
    _leader = "normal and tangential"

    def __init__(
        self,
        temperature: Numbers,
        velocity: Numbers = 0,
        normal: Numbers = 1.0,
        tangential: Numbers = 1.0,
        rotational_accommodation: Numbers | None = None,
        vibrational_accommodation: Numbers | None = None,
    ) -> None:
        super().__init__(
            temperature=temperature,
            velocity=velocity,
            normal=normal,
            tangential=tangential,
            rotational_accommodation=rotational_accommodation,
            vibrational_accommodation=vibrational_accommodation,
        )


class GasState(Surroundings):
    """Local equilibrium: a start for `Flow.fill`, or as a boundary an open face to a reservoir.

    Each number is one value, or one for each cell. For a `Mixture`, `density` is a dict by species
    name, and the others may be.

    Args:
        density: Molecules per volume; 0 is a vacuum.
        temperature: In K; or a variance, for a kernel without a mass. A start also takes one for
            each axis, shape (3,) or (*cells, 3).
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
    _optional: ClassVar[tuple[str, ...]] = ("rotational_temperature", "vibrational_temperature")
    _leader = "temperature"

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


def as_tensor(name: str, values: Any) -> Tensor:
    """Nested lists as float64 on the host, unless they hold tensors, which keep their graphs."""
    tensors = tensors_in(values)
    try:
        if not tensors:
            return torch.from_numpy(np.array(values).astype(np.float64, casting="same_kind"))
        is_wide = any(tensor.dtype == torch.float64 for tensor in tensors)
        return _stacked(values, torch.float64 if is_wide else torch.float32, tensors[0].device)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            f"{name} must hold real numbers in rows of equal length, got {values!r}."
        ) from None


def _stacked(values: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    if isinstance(values, list | tuple):
        return torch.stack([_stacked(value, dtype, device) for value in values])
    if isinstance(values, Tensor):
        return values.to(device, dtype)
    return torch.tensor(values, dtype=dtype, device=device)


def _key(species: str) -> str:
    """In a `state_dict`, where a dot would mean a submodule."""
    return species.replace(".", ",")
