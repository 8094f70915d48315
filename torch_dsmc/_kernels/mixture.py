"""Several species as one kernel. Each pair of them is a variable soft sphere or a table."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from .._physics.law import Modes, Table, channels_of
from .._support.checks import Number, Range, values_of
from .._support.eager import eager
from .._support.physical import Physical, describe, on_host
from .base import Coefficients, Kernel, TableKernel
from .collisionless import NEVER, Collisionless
from .masses import read_only
from .transport import Fractions, stack_numbers
from .vss import PAIR_RANGES, VSS, least_speed, vss_coefficients

Key = str | int


class _CrossPair(Physical):
    """The numbers given for two unlike species. One that is left out is the mean of theirs."""

    _ranges: ClassVar[dict[str, Range]] = PAIR_RANGES

    def _holds(self) -> bool:
        stored = self._parameters or self._modules or self._buffers
        return bool(stored) or not PAIR_RANGES.keys().isdisjoint(self.__dict__.keys())


class Mixture(Kernel):
    """Several species, as one kernel. Give `dsmc` each particle's index as `species=`.

    `mixture["Ar"]` or `mixture[1]` is a species' kernel. `mixture["He", "Ar"]` holds the numbers of
    that pair, to set or to `learn`. Where a pair has no number of its own, it uses the arithmetic
    mean of the two species' numbers, as SPARTA does.

    Args:
        species: Kernels by name, or a list of them, which are then named "0", "1" and so on. Each
            is a `VSS`, a `Molecule`, or a table or `Collisionless` with a mass.
        cross: For pairs of names, any of diameter, omega, t_ref and alpha; or a table, which a
            species may also have with itself.

    >>> helium, argon = td.VSS(6.65e-27, 2.3e-10, 0.66), td.VSS(6.63e-26, 4.11e-10, 0.81)
    >>> gas = td.Mixture({"He": helium, "Ar": argon}, cross={("He", "Ar"): {"omega": 0.72}})
    >>> gas.names, gas.mass.tolist()
    (('He', 'Ar'), [6.65e-27, 6.63e-26])
    >>> gas.pair("He", "Ar")["omega"]
    0.72
    """

    def __init__(
        self,
        species: Mapping[str, Kernel] | Sequence[Kernel],
        cross: Mapping[tuple[Key, Key], Mapping[str, Number] | Kernel] | None = None,
    ) -> None:
        super().__init__()
        if isinstance(species, Sequence):
            species = {str(index): gas for index, gas in enumerate(species)}
        if not (isinstance(species, Mapping) and species and all(map(_is_gas, species.values()))):
            raise TypeError(
                "species must be a dict or list of one or more VSS kernels, or tables with a "
                f"mass, got {species!r}. For a function, use its tabulate(..., mass=). A Coulomb "
                "kernel holds its own species."
            )
        self.names = tuple(map(str, species))
        self.species = nn.ModuleList(species.values())
        unlike = itertools.combinations(range(len(self)), 2)
        self.cross = nn.ModuleDict({f"{s}_{t}": _CrossPair() for s, t in unlike})
        given = set()
        for key, law in (cross or {}).items():
            s, t = self._indices(key)
            are_numbers = isinstance(law, Mapping) and not law.keys() - PAIR_RANGES and s != t
            if (s, t) in given or not (are_numbers or isinstance(law, TableKernel)):
                raise ValueError(
                    f"cross has the entry {key!r}: {law!r}. Name each pair at most once, with a "
                    f"table or (if unlike) with a dict of any of: {', '.join(PAIR_RANGES)}."
                )
            given.add((s, t))
            if isinstance(law, Mapping):
                for name, value in law.items():
                    setattr(self[s, t], name, value)
            else:
                self._set_table(s, t, law)
        self._check_every_pair_has_a_law()

    def _set_table(self, s: int, t: int, table: Kernel) -> None:
        mass = table._masses()
        reduced = getattr(table, "_reduced_mass", None) if mass is None else mass[..., 0] / 2
        if reduced is not None:  # The table's speeds may have been computed with this mass.
            expected = (1 / (1 / self[s]._masses() + 1 / self[t]._masses()))[..., 0]
            if (values_of(reduced / expected - 1).abs() > 0.01).any():
                raise ValueError(
                    f"The table for {self.names[s]}, {self.names[t]} is for a pair of reduced mass "
                    f"{describe(reduced)} kg. Leave out mass; with from_energy, pass "
                    f"reduced_mass={describe(expected)}."
                )
        self.cross[f"{s}_{t}"] = table

    def __getattr__(self, name: str) -> Any:
        self._refuse_if_of_a_species(name)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        self._refuse_if_of_a_species(name)
        super().__setattr__(name, value)

    def _refuse_if_of_a_species(self, name: str) -> None:
        if name in VSS._ranges:
            raise AttributeError(
                f"{name} belongs to each species of a Mixture. "
                f"Use mixture[{self.names[0]!r}].{name}."
            )

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.species)

    def __getitem__(self, key: Key | tuple[Key, Key]) -> Any:
        s, t = self._indices(key)
        is_pair = isinstance(key, tuple) and f"{s}_{t}" in self.cross
        return self.cross[f"{s}_{t}"] if is_pair else self.species[s]

    def _indices(self, key: Key | tuple[Key, Key]) -> list[int]:
        return sorted(map(self._index, key if isinstance(key, tuple) else (key, key)))

    def _index(self, key: Key) -> int:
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

        `mixture.mass[species]` is on the device of `species`. To change a mass, set that of the
        species: `mixture["Ar"].mass`.
        """
        return read_only(self._masses())

    def pair(self, first: Key, second: Key) -> dict[str, Number]:
        """The diameter, omega, t_ref and alpha that collisions of these two species use."""
        if self._never_meet(first, second):
            raise ValueError(
                f"The pair {first!r}, {second!r} never collides, so it has no numbers."
            )
        if isinstance(self[first, second], TableKernel):
            raise ValueError(
                f"The pair {first!r}, {second!r} is a table, and has no VSS numbers. The table is "
                f"mixture[{first!r}, {second!r}]."
            )
        return {name: self._number(first, second, name) for name in PAIR_RANGES}

    def _never_meet(self, first: Key, second: Key) -> bool:
        return any(isinstance(self[key], Collisionless) for key in (first, second))

    def _idle_channels(self) -> list[int]:
        idle = [s for s, gas in enumerate(self) if isinstance(gas, Collisionless)]
        return sorted({self._channel(*sorted((s, t))) for s in idle for t in range(len(self))})

    def _number(self, first: Key, second: Key, name: str) -> Number:
        if self[first, second]._has(name):
            return getattr(self[first, second], name)
        values = getattr(self[first], name), getattr(self[second], name)
        if any(isinstance(value, Tensor) for value in values):
            values = on_host(values[0]), on_host(values[1])
        return (values[0] + values[1]) / 2

    def learn(self, *names: str, pair: tuple[Key, Key] | None = None) -> Self:
        """Turn the named numbers of every species into parameters; or those of one `pair`.

        A pair without numbers of its own starts from the means, and no longer follows them.
        """
        like = self._like()
        # Tables and soft spheres have different numbers, so a species may lack what others have.
        of_any = {name for gas in self for name in gas._ranges} if pair is None else set()
        for module in self if pair is None else [self[pair]]:
            for name in names:
                if pair is not None and name in PAIR_RANGES and not module._has(name):
                    value = self.pair(*pair)[name]
                    if like.device.type != "cpu":
                        value = on_host(value).to(like.dtype).to(like.device)
                    setattr(module, name, value.detach() if isinstance(value, Tensor) else value)
            module.learn(*(name for name in names if name in module._ranges or name not in of_any))
        return self

    def viscosity(self, temperature: Number, fractions: Fractions = None) -> Tensor:
        """In Pa s, in the first Chapman-Enskog approximation. Mole `fractions` default to equal."""
        return self._equilibrium(temperature, fractions).viscosity()

    def collision_frequency(
        self, temperature: Number, density: Number, fractions: Fractions = None
    ) -> Tensor:
        """Per second, of one molecule of each species, shape (..., S). `density` is the total."""
        return self._equilibrium(temperature, fractions).frequency(density)

    def mean_free_path(
        self, temperature: Number, density: Number, fractions: Fractions = None
    ) -> Tensor:
        """Of each species in m, shape (..., S): mean thermal speed over collision frequency."""
        return self._equilibrium(temperature, fractions).free_path(density)

    @property
    def _species_count(self) -> int:
        return len(self)

    def _masses(self) -> Tensor:
        return stack_numbers([gas.mass for gas in self])

    def _numbers(self, prefix: str = "") -> Iterator[tuple[str, Number, Range]]:
        start = f"{prefix}." if prefix else ""
        for index, gas in enumerate(self):
            yield from gas._numbers(f"{start}species.{index}")
        for (s, t), pair in self._own_pairs().items():
            yield from pair._numbers(f"{start}cross.{s}_{t}")

    def _own_pairs(self) -> dict[tuple[int, int], Any]:
        """The pairs with a table or numbers of their own. In a large mixture, most have none."""
        held = {}
        for key, pair in self.cross.items():
            if not isinstance(pair, _CrossPair) or pair._holds():
                s, t = map(int, key.split("_"))
                held[s, t] = pair
        return held

    def _channel(self, s: int, t: int) -> int:
        """The place of s <= t in `channels_of`."""
        return s * len(self) - s * (s + 1) // 2 + t

    def _tabulated(self) -> dict[int, Kernel]:
        """The table of each channel that has one."""
        laws = {(s, s): gas for s, gas in enumerate(self)} | self._own_pairs()
        return {self._channel(*pair): x for pair, x in laws.items() if isinstance(x, TableKernel)}

    def _tables(self) -> dict[int, Table]:
        return {channel: kernel._tables()[0] for channel, kernel in self._tabulated().items()}

    def _columns(self) -> list[Tensor]:
        """Both masses and `PAIR_RANGES`' numbers, each (..., C). Those of a table mean nothing."""
        self._check_every_pair_has_a_law()
        first, second = torch.from_numpy(channels_of(len(self))).T
        mass = self._masses()
        columns = [mass[..., first], mass[..., second]]
        pairs = {self._channel(*key): pair for key, pair in self._own_pairs().items()}
        for name in PAIR_RANGES:
            of_species = stack_numbers(
                [getattr(x, name) if isinstance(x, VSS) else 1.0 for x in self]
            )
            means = (of_species[..., first] + of_species[..., second]) / 2
            own = {c: getattr(pair, name) for c, pair in pairs.items() if pair._has(name)}
            columns.append(_overwrite(means, own))
        return columns

    def _coefficients(self) -> Coefficients:
        *law, share = vss_coefficients(*self._columns())
        zeros = dict.fromkeys([*self._tabulated(), *self._idle_channels()], 0.0)
        log_rate, beta, kappa = (_overwrite(column, zeros) for column in law)
        return _overwrite(log_rate, dict.fromkeys(self._idle_channels(), NEVER)), beta, kappa, share

    def _least_speed(self) -> Tensor:
        zeros = dict.fromkeys([*self._tabulated(), *self._idle_channels()], 0.0)
        return _overwrite(least_speed(*self._columns()), zeros)

    def _modes(self) -> tuple[Modes, ...]:
        modes = tuple(gas._modes()[0] for gas in self)
        molecules = [s for s, each in enumerate(modes) if any(each)]
        for s, t in itertools.product(molecules, range(len(self))):
            if self._never_meet(s, t):
                continue
            # The share of the energy that a mode takes follows from the pair's omega.
            if isinstance(self[s, t], TableKernel):
                raise ValueError(
                    f"The pair {self.names[s]}, {self.names[t]} is a table, but the exchange of "
                    f"{self.names[s]}'s internal energy needs an omega. Give the pair VSS numbers."
                )
            if (omega := values_of(on_host(self._number(s, t, "omega"))).max()) >= 1.5:
                raise ValueError(
                    f"omega of the pair {self.names[s]}, {self.names[t]} is {omega:g}. With a "
                    "molecule it must stay below 1.5, or the exchange of energy has no bound."
                )
        return modes

    def _check_every_pair_has_a_law(self) -> None:
        tables = [s for s, gas in enumerate(self) if not isinstance(gas, VSS)]
        for s, t in itertools.product(tables, range(len(self))):
            own = self[s, t]
            if self._never_meet(s, t):
                if isinstance(own, TableKernel) or any(map(own._has, PAIR_RANGES)):
                    raise ValueError(
                        f"The pair {self.names[s]}, {self.names[t]} has a law, but a Collisionless "
                        "species collides with nothing. Leave the pair out, or use a VSS."
                    )
            elif not (isinstance(own, TableKernel) or all(map(own._has, PAIR_RANGES))):
                raise ValueError(
                    f"{self.names[s]} is a table, so the pair {self.names[s]}, {self.names[t]} has "
                    "no mean to fall back on. In cross, give it a table, or all of: "
                    f"{', '.join(PAIR_RANGES)}."
                )

    def extra_repr(self) -> str:
        return f"names={self.names}"


def _is_gas(kernel: Any) -> bool:
    return isinstance(kernel, VSS | TableKernel | Collisionless) and kernel._masses() is not None


def _overwrite(column: Tensor, by_channel: Mapping[int, Number]) -> Tensor:
    if not by_channel:
        return column
    values = stack_numbers(list(by_channel.values()))
    index = torch.tensor(list(by_channel), device="cpu")
    batch = torch.broadcast_shapes(column.shape[:-1], values.shape[:-1])
    return column.expand(*batch, -1).index_copy(-1, index, values.expand(*batch, -1))
