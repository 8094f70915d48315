"""A molecule's internal modes, and the chance that a collision exchanges their energy."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, Self

from torch import Tensor, nn

from .._physics.law import Mode
from .._support.checks import (
    NON_NEGATIVE,
    POSITIVE,
    Number,
    Range,
    needs_gradient,
    values_of,
    whole_number,
)
from .._support.physical import BOLTZMANN, Physical, on_host
from .._support.warnings import GradientWarning
from .mode_function import probabilities_at
from .tabulated import ELEMENTARY_CHARGE

_PROBABILITY = Range(
    0,
    includes_low=True,
    high=1,
    reason="It is not the collision number Z, which Molecule.exchange_probability converts. ",
    is_scale=True,
)
_COLDEST = 1e-6  # K; keeps the two forms and their gradients finite for a pool without energy


class Parker(Physical):
    """Parker's probability of rotational exchange, as SPARTA's `relax variable` has it.

    It is (1 + π^(3/2)/2 · √(t_star/T) + (π + π²/4) · t_star/T) / z_inf. T is the pooled energy
    over k · (5/2 - omega + freedom/2), with the molecule's own omega.

    Args:
        z_inf: The inverse of the probability at high energy.
        t_star: The depth of the attractive well, in K.
    """

    _ranges: ClassVar[dict[str, Range]] = {"z_inf": POSITIVE, "t_star": NON_NEGATIVE}

    def __init__(self, z_inf: Number, t_star: Number) -> None:
        super().__init__()
        self.z_inf, self.t_star = z_inf, t_star

    def _at(self, energy: Tensor, omega: Tensor, freedom: int) -> Tensor:
        temperature = (energy / (BOLTZMANN * (2.5 - omega + freedom / 2))).clamp_min(_COLDEST)
        root = _root_of_depth(_one_value(self, "t_star")) / temperature.sqrt()
        attraction = math.pi**1.5 / 2 * root + (math.pi + math.pi**2 / 4) * root**2
        return (1 + attraction) / _one_value(self, "z_inf")


def _root_of_depth(t_star: Tensor) -> Tensor:
    """√t_star. At 0 it has a finite slope, so that an optimiser can leave that limit."""
    is_zero = (t_star == 0).double()
    if needs_gradient(t_star) and values_of(is_zero).any():
        warnings.warn(
            "Parker's t_star is 0, where the derivative by it is infinite. The gradient has the "
            "right sign, but takes the slope of √t_star at 1 K. Keep t_star above 0.",
            GradientWarning,
            stacklevel=2,
        )
    return (t_star + is_zero).sqrt() - is_zero


class MillikanWhite(Physical):
    """Millikan and White's probability of vibrational exchange, as in SPARTA's `relax variable`.

    It is T^omega / c1 · exp(-c2 / T^(1/3)). T is the pooled energy over k · (7/2 - omega), with
    the molecule's own omega, however many ladders the molecule has.

    Args:
        c1: In K^omega.
        c2: In K^(1/3).
    """

    _ranges: ClassVar[dict[str, Range]] = {"c1": POSITIVE, "c2": NON_NEGATIVE}

    def __init__(self, c1: Number, c2: Number) -> None:
        super().__init__()
        self.c1, self.c2 = c1, c2

    def _at(self, energy: Tensor, omega: Tensor, freedom: int) -> Tensor:
        temperature = (energy / (BOLTZMANN * (3.5 - omega))).clamp_min(_COLDEST)
        barrier = _one_value(self, "c2") / temperature ** (1 / 3)
        return temperature**omega / _one_value(self, "c1") * (-barrier).exp()


Probability = Number | Parker | MillikanWhite | Callable[[Tensor], Tensor]


class InternalMode(Physical):
    """What rotation and vibration share: a probability that is a number, a form or a function."""

    _ranges: ClassVar[dict[str, Range]] = {"probability": _PROBABILITY}
    _form: ClassVar[type[Parker] | type[MillikanWhite]]
    freedom: int

    def __init__(self, probability: Probability) -> None:
        super().__init__()
        self.probability = probability

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "probability":
            if isinstance(value, Parker | MillikanWhite) and not isinstance(value, self._form):
                raise TypeError(
                    f"probability is a {type(value).__name__}, which does not describe "
                    f"{type(self).__name__.lower()}. Use {self._form.__name__}."
                )
            if not callable(value):
                _PROBABILITY.check(name, value)
            self._modules.pop(name, None)
            self.__dict__.pop("_ranges", None)
            if callable(value):  # It is not one of this module's numbers, then.
                self._forget(name)
                self.__dict__["_ranges"] = {}
        super().__setattr__(name, value)

    def learn(self, *names: str) -> Self:
        """Turn "probability", or the named numbers of its form, into parameters.

        They are stored as logarithms, so 1e-5 trains as well as 0.2 does.
        """
        if isinstance(self.probability, self._form):
            self.probability.learn(*names)
            return self
        if "probability" in names and callable(self.probability):
            raise ValueError(
                "probability is a function, and needs no learn(): every tensor that it reads gets "
                "its gradient."
            )
        if "probability" in names and not _one_value(self, "probability") > 0:
            raise ValueError("probability is 0, and is learned as a logarithm. Start above 0.")
        return super().learn(*names)

    def _mode(self, omega: Tensor) -> Mode:
        return Mode(self.freedom, (), partial(self._probability_at, omega=omega))

    def _probability_at(self, energy: Tensor, omega: Tensor) -> Tensor:
        """At pooled energies (n,) in J, in float64 on the host."""
        if isinstance(self.probability, Parker | MillikanWhite):
            return self.probability._at(energy, omega, self.freedom)
        if callable(self.probability):
            name = f"{type(self).__name__}'s probability"
            return probabilities_at(
                name, self.probability, energy / ELEMENTARY_CHARGE, self._like()
            )
        return _one_value(self, "probability").expand(energy.shape)

    def _describe_probability(self) -> list[str]:
        if isinstance(self.probability, nn.Module):
            return []
        if callable(self.probability):
            return [f"probability={getattr(self.probability, '__name__', self.probability)}"]
        return [super().extra_repr()]


class Rotation(InternalMode):
    """A molecule's rotation, with smooth energy.

    Args:
        probability: That a collision offers this molecule's rotation for exchange. A number, a
            `Parker`, or an elementwise function or module of pooled energies (n,) in eV. The pool
            is the pair's translational energy plus the mode's. A result above 1 counts as 1.
        freedom: 2 for a linear molecule, else 3.

    >>> [name for name, _ in td.Rotation(0.2).learn("probability").named_parameters()]
    ['log_probability']
    """

    _form = Parker

    def __init__(self, probability: Probability, freedom: int = 2) -> None:
        super().__init__(probability)
        self.freedom = freedom

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "freedom" and (value := whole_number(name, value)) not in (2, 3):
            raise ValueError(
                f"freedom must be 2 (a linear molecule) or 3, got {value}. For no rotation, "
                "pass rotation=None."
            )
        super().__setattr__(name, value)

    def extra_repr(self) -> str:
        return ", ".join([*self._describe_probability(), f"freedom={self.freedom}"])


class Vibration(InternalMode):
    """A molecule's vibration: harmonic ladders, which a collision offers together.

    Args:
        temperature: The characteristic temperature in K, or one for each ladder. Repeat that of a
            degenerate mode. It is fixed: the levels themselves move with it.
        probability: As for `Rotation`, with `MillikanWhite` as the form.
        discrete: If false, the energy is smooth, with 2 degrees of freedom for each ladder.

    >>> td.Vibration([1918.6, 3382.0, 959.7, 959.7], 0.05, discrete=False).freedom
    8
    """

    _form = MillikanWhite
    temperature: tuple[float, ...]

    def __init__(
        self,
        temperature: Number | Sequence[float],
        probability: Probability,
        *,
        discrete: bool = True,
    ) -> None:
        super().__init__(probability)
        self.temperature, self.discrete = temperature, discrete  # type: ignore[assignment]

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "discrete" and not isinstance(value, bool):
            raise TypeError(f"discrete must be True or False, got {value!r}.")
        super().__setattr__(name, _ladders(value) if name == "temperature" else value)

    @property
    def freedom(self) -> int:  # type: ignore[override]
        """The degrees of freedom when all ladders are fully excited."""
        return 2 * len(self.temperature)

    def learn(self, *names: str) -> Self:
        if "temperature" in names:
            raise _no_gradient_by_temperature()
        return super().learn(*names)

    def _mode(self, omega: Tensor) -> Mode:
        smooth = super()._mode(omega)
        quanta = tuple(BOLTZMANN * each for each in self.temperature)
        return smooth._replace(freedom=0, quanta=quanta) if self.discrete else smooth

    def extra_repr(self) -> str:
        ladders = f"temperature=({', '.join(f'{each:g}' for each in self.temperature)})"
        return ", ".join([ladders, *self._describe_probability(), f"discrete={self.discrete}"])


def _one_value(module: Physical, name: str) -> Tensor:
    value = on_host(getattr(module, name))
    if value.numel() != 1:
        raise ValueError(
            f"{type(module).__name__}'s {name} has shape {tuple(value.shape)}. Pass one value, "
            "and run once for each."
        )
    return value.reshape(())


def _no_gradient_by_temperature() -> ValueError:
    return ValueError(
        "Vibration's characteristic temperature has no gradient, since the levels themselves move "
        "with it. Pass a float or a detached tensor. For how hot the vibration is, use "
        "vibrational_temperature of a GasState."
    )


def _ladders(temperature: Any) -> tuple[float, ...]:
    several = isinstance(temperature, list | tuple) or getattr(temperature, "ndim", 0) > 0
    values = list(temperature) if several else [temperature]
    for value in (temperature, *values):
        if isinstance(value, Tensor) and (value.requires_grad or needs_gradient(value)):
            raise _no_gradient_by_temperature()
    for value in values:
        POSITIVE.check("temperature", value)
    if not values or any(getattr(value, "ndim", 0) for value in values):
        raise ValueError(
            f"temperature must be one number or a flat list of them, got {temperature!r}. For no "
            "vibration, pass vibration=None."
        )
    return tuple(map(float, values))
