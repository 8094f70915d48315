"""Real gases in SI units: the variable soft sphere model, alone or in mixtures."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from .._physics.law import Modes, channels_of
from .._support.checks import POSITIVE, Number, Range
from .._support.eager import eager
from .._support.host_tensor import for_any_index
from .._support.physical import BOLTZMANN, Physical, on_host
from .base import Coefficients, Kernel

PAIR_RANGES = {
    "diameter": POSITIVE,
    "omega": Range(
        0,
        includes_low=True,
        high=1,
        reason="Above 1 the collision rate has no bound as the relative speed goes to zero. ",
    ),
    "t_ref": POSITIVE,
    "alpha": POSITIVE,
}


class VSS(Kernel):
    """A gas of variable soft spheres. With alpha = 1 it is VHS; with omega = 0.5 too, hard spheres.

    The total rate per unit density is π d² (2 k t_ref/m_r)^(omega - 1/2) |u|^(2 - 2 omega)
    / Γ(5/2 - omega), with m_r the reduced mass. Scattering goes as (1 + cos θ)^(alpha - 1).

    Args:
        mass: Of one molecule, in kg.
        diameter: At `t_ref`, in m.
        omega: The viscosity's temperature exponent, at most 1 (Maxwell molecules).
        t_ref: The reference temperature, in K.
        alpha: The scattering exponent.

    >>> argon = td.VSS(6.63e-26, 4.11e-10, 0.81, alpha=1.4).learn("diameter")
    >>> [name for name, _ in argon.named_parameters()]
    ['log_diameter']
    >>> print(f"{argon.viscosity(273.15):.3g} Pa s")
    2.12e-05 Pa s
    """

    _ranges: ClassVar[dict[str, Range]] = {"mass": POSITIVE, **PAIR_RANGES}

    def __init__(
        self,
        mass: Number,
        diameter: Number,
        omega: Number,
        t_ref: Number = 273.15,
        alpha: Number = 1.0,
    ) -> None:
        super().__init__()
        self.mass, self.diameter, self.omega = mass, diameter, omega
        self.t_ref, self.alpha = t_ref, alpha

    def viscosity(self, temperature: Number) -> Tensor:
        """In Pa s at a temperature in K, in the first Chapman-Enskog approximation."""
        mass, diameter, omega, t_ref, alpha = (on_host(getattr(self, n)) for n in self._ranges)
        softness = 5 * (alpha + 1) * (alpha + 2) / (4 * alpha * (5 - 2 * omega) * (7 - 2 * omega))
        at_t_ref = softness * (mass * BOLTZMANN * t_ref / math.pi).sqrt() / diameter**2
        return at_t_ref * (_positive("temperature", temperature) / t_ref) ** omega

    def collision_frequency(self, temperature: Number, density: Number) -> Tensor:
        """Collisions of one molecule per second, in equilibrium at a number density in 1/m³."""
        return Mixture([self]).collision_frequency(temperature, density)[..., 0]

    def mean_free_path(self, temperature: Number, density: Number) -> Tensor:
        """In m: the mean thermal speed over the collision frequency."""
        return Mixture([self]).mean_free_path(temperature, density)[..., 0]

    def _coefficients(self) -> Coefficients:
        mass, *numbers = (on_host(getattr(self, name))[..., None] for name in self._ranges)
        return _vss_coefficients(mass, mass, *numbers)

    def _masses(self) -> Tensor:
        return on_host(self.mass)[..., None]


class _CrossPair(Physical):
    """The numbers given for two unlike species. One that is left out is the mean of theirs."""

    _ranges: ClassVar[dict[str, Range]] = PAIR_RANGES

    def _is_empty(self) -> bool:
        stored = self._parameters or self._given or self._modules or self._buffers
        return not stored and PAIR_RANGES.keys().isdisjoint(self.__dict__.keys())


class Mixture(Kernel):
    """Several VSS species, as one kernel. Give `dsmc` each particle's index as `species=`.

    `mixture["Ar"]` or `mixture[1]` is a species' `VSS`. `mixture["He", "Ar"]` holds the numbers of
    that pair, to set or to `learn`. Where a pair has no number of its own, it uses the arithmetic
    mean of the two species' numbers, as SPARTA does.

    Args:
        species: `VSS` kernels by name, or a list of them, which are then named "0", "1" and so on.
        cross: For pairs of names, any of diameter, omega, t_ref and alpha.

    >>> helium, argon = td.VSS(6.65e-27, 2.3e-10, 0.66), td.VSS(6.63e-26, 4.11e-10, 0.81)
    >>> gas = td.Mixture({"He": helium, "Ar": argon}, cross={("He", "Ar"): {"omega": 0.72}})
    >>> gas.names, gas.mass.tolist()
    (('He', 'Ar'), [6.65e-27, 6.63e-26])
    >>> gas.pair("He", "Ar")["omega"]
    0.72
    """

    def __init__(
        self,
        species: Mapping[str, VSS] | Sequence[VSS],
        cross: Mapping[tuple[str | int, str | int], Mapping[str, Number]] | None = None,
    ) -> None:
        super().__init__()
        if isinstance(species, Sequence):
            species = {str(index): gas for index, gas in enumerate(species)}
        if not (
            isinstance(species, Mapping)
            and species
            and all(isinstance(gas, VSS) for gas in species.values())
        ):
            raise TypeError(
                f"species must be a dict or list of one or more VSS kernels, got {species!r}."
            )
        self.names = tuple(map(str, species))
        self.species = nn.ModuleList(species.values())
        unlike = [(s, t) for s, t in channels_of(len(self.names)) if s != t]
        self.cross = nn.ModuleDict({f"{s}_{t}": _CrossPair() for s, t in unlike})
        given = set()
        for key, numbers in (cross or {}).items():
            pair = self[key]
            known = isinstance(numbers, Mapping) and not numbers.keys() - PAIR_RANGES
            if not isinstance(pair, _CrossPair) or pair in given or not known:
                raise ValueError(
                    f"cross has the entry {key!r}: {numbers!r}. Name each pair of unlike species "
                    f"at most once, with a dict of any of: {', '.join(PAIR_RANGES)}."
                )
            given.add(pair)
            for name, value in numbers.items():
                setattr(pair, name, value)

    def __getattr__(self, name: str) -> Any:
        self._refuse_if_of_a_species(name)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        self._refuse_if_of_a_species(name)
        super().__setattr__(name, value)

    def _refuse_if_of_a_species(self, name: str) -> None:
        if name in (*VSS._ranges, "viscosity"):
            raise AttributeError(
                f"{name} belongs to each species of a Mixture. "
                f"Use mixture[{self.names[0]!r}].{name}."
            )

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[VSS]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, key: str | int | tuple[str | int, str | int]) -> Any:
        s, t = sorted(map(self._index, key if isinstance(key, tuple) else (key, key)))
        return self.species[s] if s == t else self.cross[f"{s}_{t}"]

    def _index(self, key: str | int) -> int:
        if key in self.names:
            return self.names.index(key)
        if isinstance(key, str) or not 0 <= key < len(self):
            raise ValueError(
                f"The mixture has no species {key!r}. It has: {', '.join(self.names)}."
            )
        return int(key)

    @property
    @eager
    def mass(self) -> Tensor:
        """The species' masses in kg, as a float64 tensor of shape (..., S) on the CPU.

        `mixture.mass[species]` is on the device of `species`.
        """
        return for_any_index(self._masses())

    def pair(self, first: str | int, second: str | int) -> dict[str, Number]:
        """The diameter, omega, t_ref and alpha that collisions of these two species use."""
        own, one, other = self[first, second], self[first], self[second]

        def mean(name: str) -> Number:
            values = getattr(one, name), getattr(other, name)
            if any(isinstance(value, Tensor) for value in values):
                values = on_host(values[0]), on_host(values[1])
            return (values[0] + values[1]) / 2

        return {name: getattr(own, name) if own._has(name) else mean(name) for name in PAIR_RANGES}

    def learn(self, *names: str, pair: tuple[str | int, str | int] | None = None) -> Self:
        """Turn the named numbers of every species into parameters; or those of one `pair`.

        A pair without numbers of its own starts from the means, and no longer follows them.
        """
        like = self._like()
        for module in self if pair is None else [self[pair]]:
            for name in names:
                if pair is not None and name in PAIR_RANGES and not module._has(name):
                    value = self.pair(*pair)[name]
                    if like.device.type != "cpu":
                        value = on_host(value).to(like.dtype).to(like.device)
                    setattr(module, name, value.detach() if isinstance(value, Tensor) else value)
            module.learn(*names)
        return self

    def collision_frequency(
        self,
        temperature: Number,
        density: Number,
        fractions: Sequence[float] | Tensor | None = None,
    ) -> Tensor:
        """Collisions per second of one molecule of each species in equilibrium, shape (..., S).

        `density` is the total, and the mole `fractions` are equal by default.
        """
        count = len(self)
        shares = torch.as_tensor([1] * count if fractions is None else fractions, device="cpu")
        if shares.shape[-1:] != (count,) or not (shares.min() >= 0 and shares.sum(-1).min() > 0):
            raise ValueError(
                f"fractions must be {count} numbers >= 0, not all 0, got {fractions!r}."
            )
        shares = on_host(shares) / on_host(shares).sum(-1, keepdim=True)
        log_rate, beta, _, a = self._coefficients()
        first, second = torch.from_numpy(channels_of(count)).T
        thermal = 2 * BOLTZMANN * _positive("temperature", temperature)[..., None]
        thermal = thermal / (a * self.mass[..., second])
        mean_power = thermal ** (beta / 2) * torch.lgamma((3 + beta) / 2).exp() * 2 / math.pi**0.5
        rate = _positive("density", density)[..., None] * log_rate.exp() * mean_power
        members = torch.eye(count, dtype=torch.float64, device="cpu")
        unlike = (rate * shares[..., first] * (first != second)) @ members[second]
        return (rate * shares[..., second]) @ members[first] + unlike

    def mean_free_path(
        self,
        temperature: Number,
        density: Number,
        fractions: Sequence[float] | Tensor | None = None,
    ) -> Tensor:
        """Of each species in m, shape (..., S): mean thermal speed over collision frequency."""
        frequency = self.collision_frequency(temperature, density, fractions)
        return (
            8 * BOLTZMANN * on_host(temperature)[..., None] / (math.pi * self.mass)
        ).sqrt() / frequency

    @property
    def _species_count(self) -> int:
        return len(self)

    def _masses(self) -> Tensor:
        return _stack([gas.mass for gas in self.species])

    def _modes(self) -> tuple[Modes, ...]:
        return tuple(gas._modes()[0] for gas in self)

    def _coefficients(self) -> Coefficients:
        first, second = torch.from_numpy(channels_of(len(self))).T
        unlike = (first != second).nonzero()[:, 0].tolist()
        pairs = [x for x in zip(unlike, self.cross.values(), strict=True) if not x[1]._is_empty()]
        columns = []
        for name in PAIR_RANGES:
            of_species = _stack([getattr(gas, name) for gas in self.species])
            column = (of_species[..., first] + of_species[..., second]) / 2
            if own := {c: getattr(pair, name) for c, pair in pairs if pair._has(name)}:
                column = _overwrite(column, list(own), _stack(list(own.values())))
            columns.append(column)
        mass = self._masses()
        return _vss_coefficients(mass[..., first], mass[..., second], *columns)

    def _numbers(self, prefix: str = "") -> Iterator[tuple[str, Number, Range]]:
        """Most pairs hold nothing, and a hundred species have five thousand."""
        start = f"{prefix}." if prefix else ""
        for index, gas in enumerate(self.species):
            yield from gas._numbers(f"{start}species.{index}")
        for key, pair in self.cross.items():
            if not pair._is_empty():
                yield from pair._numbers(f"{start}cross.{key}")

    def extra_repr(self) -> str:
        return f"names={self.names}"


def _vss_coefficients(mass: Tensor, mass1: Tensor, *numbers: Tensor) -> Coefficients:
    diameter, omega, t_ref, alpha = numbers
    share = mass / (mass + mass1)
    log_thermal = (2 * BOLTZMANN * t_ref / (share * mass1)).log()
    log_rate = (math.pi * diameter**2).log() + (omega - 0.5) * log_thermal - (2.5 - omega).lgamma()
    return log_rate, 2 - 2 * omega, alpha - 1, share


def _overwrite(column: Tensor, channels: list[int], values: Tensor) -> Tensor:
    batch = torch.broadcast_shapes(column.shape[:-1], values.shape[:-1])
    index = torch.tensor(channels, device="cpu")
    return column.expand(*batch, -1).index_copy(-1, index, values.expand(*batch, -1))


def _stack(values: list[Number]) -> Tensor:
    if not any(isinstance(value, Tensor) for value in values):
        return torch.tensor(values, dtype=torch.float64, device="cpu")
    return torch.stack(torch.broadcast_tensors(*map(on_host, values)), -1)


def _positive(name: str, value: Number) -> Tensor:
    POSITIVE.check(name, value)
    return on_host(value)
