"""A gas of variable soft spheres that rotate and vibrate."""

import dataclasses
import math
from typing import Any, ClassVar

from torch import Tensor

from .._physics.law import Mode, Modes
from .._support.checks import POSITIVE, Number, Range, one_of
from .._support.physical import BOLTZMANN, on_host
from .collision_number import Response, response
from .modes import Rotation, Vibration
from .vss import VSS

_OMEGA = dataclasses.replace(
    VSS._ranges["omega"],
    high=math.nextafter(1.5, 0),
    reason="A molecule's must stay below 1.5, or the exchange of its energy has no bound. ",
)
_KINDS = {"rotation": Rotation, "vibration": Vibration}
_MOST_FROZEN = 300  # a quantum over kT; far beyond, the excited levels underflow


class Molecule(VSS):
    """A `VSS` gas with internal energy, for `Flow`. It can be a species of a `Mixture`.

    In a collision each molecule in turn offers its rotation, then its vibration. With that mode's
    probability, its energy and the pair's translational energy are pooled and shared anew, as
    Larsen and Borgnakke proposed. The pair then scatters with what is left.

    Args:
        mass, diameter, omega, t_ref, alpha: As for `VSS`, with omega below 1.5.
        rotation: A `Rotation`, or None.
        vibration: A `Vibration`, or None.

    >>> nitrogen = td.Molecule(
    ...     4.65e-26, 4.11e-10, 0.74, rotation=td.Rotation(0.2), vibration=td.Vibration(3371, 2e-5)
    ... )
    >>> print(f"{nitrogen.collision_number('rotation'):.2f}")
    8.14
    >>> print(f"{nitrogen.exchange_probability('rotation', 5.0):.3f}")
    0.334
    """

    _ranges: ClassVar[dict[str, Range]] = {**VSS._ranges, "omega": _OMEGA}

    def __init__(
        self,
        mass: Number,
        diameter: Number,
        omega: Number,
        t_ref: Number = 273.15,
        alpha: Number = 1.0,
        *,
        rotation: Rotation | None = None,
        vibration: Vibration | None = None,
    ) -> None:
        super().__init__(mass, diameter, omega, t_ref, alpha)
        self.rotation, self.vibration = rotation, vibration

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _KINDS and not isinstance(value, _KINDS[name] | None):
            example = "0.2" if name == "rotation" else "3371.0, 2e-5"
            raise TypeError(
                f"{name} must be a {_KINDS[name].__name__} or None, got {value!r}. "
                f"Write, for example, td.{_KINDS[name].__name__}({example})."
            )
        super().__setattr__(name, value)

    def collision_number(self, mode: str, temperature: float | None = None) -> Tensor:
        """The Z of "rotation" or "vibration": its relaxation time times `collision_frequency`.

        That time is the τ of dE/dt = (E(T) - E)/τ in the pure gas, near equilibrium, with the
        other mode frozen. Discrete vibration, and a probability that depends on the energy, need
        the `temperature` in K.
        """
        exchange, (gain, drain, pool, share) = self._response(mode, temperature, own=True)
        probability = (share * exchange.probability(pool).clamp_max(1)).sum()
        return 1 / (probability * gain * (1 - probability * drain / 2))

    def exchange_probability(
        self, mode: str, collision_number: Number, temperature: float | None = None
    ) -> Tensor:
        """The constant probability that gives a mode that Z: the inverse of `collision_number`."""
        POSITIVE.check("collision_number", collision_number)
        _, (gain, drain, _, _) = self._response(mode, temperature, own=False)
        number, least = on_host(collision_number), 1 / (gain * (1 - drain / 2))
        if (number < least * (1 - 1e-12)).any():
            raise ValueError(
                f"collision_number is {number.min():g}, but even a probability of 1 gives "
                f"{least:g} for this {mode}. Pass at least that."
            )
        first_order = 1 / (gain * number)
        return (2 * first_order / (1 + (1 - 2 * drain * first_order).sqrt())).clamp_max(1)

    def _response(self, name: str, temperature: float | None, own: bool) -> tuple[Mode, Response]:
        mode = getattr(self._modes()[0], one_of("mode", name, tuple(_KINDS)))
        if mode is None:
            raise ValueError(f"This molecule has no {name}. Give it one with {name}=.")
        if temperature is None:
            if mode.quanta or (own and callable(getattr(self, name).probability)):
                raise ValueError(
                    f"The collision number of this {name} depends on the temperature. Pass "
                    "temperature=, in K."
                )
            temperature = 1.0
        POSITIVE.check("temperature", temperature)
        if isinstance(temperature, Tensor) and (temperature.requires_grad or temperature.ndim):
            raise TypeError(f"temperature must be one plain number, got {temperature!r}.")
        thermal_energy = BOLTZMANN * float(temperature)
        if max(mode.quanta, default=0) > _MOST_FROZEN * thermal_energy:
            raise ValueError(f"At a temperature of {temperature:g} K, {name} is frozen. Raise it.")
        return mode, response(mode, on_host(self.omega).reshape(()), thermal_energy)

    def _modes(self) -> tuple[Modes, ...]:
        omega = on_host(self.omega)
        _OMEGA.check("omega", omega.detach())
        parts = (self.rotation, self.vibration)
        return (Modes(*(None if part is None else part._mode(omega) for part in parts)),)
