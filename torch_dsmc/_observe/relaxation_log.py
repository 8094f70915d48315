"""What `TensorBoardMonitor` logs of `dsmc`."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from .._relaxation.problem import StepInfo
from .._support.checks import Number
from . import moments

_BINS = 60


class RelaxationLog:
    """Follows one run, from its initial state."""

    def __init__(self, initial: Tensor, mass: Number | None, histogram_every: int | None) -> None:
        self._mass, self._histogram_every = mass, histogram_every
        self._momentum, self._energy = self._conserved(initial.cpu().double())

    def write(self, info: StepInfo, writer: Any, tag: str, place: int) -> None:
        collisions = {
            "acceptance_rate": info.real_collisions / max(info.virtual_collisions, 1),
            "real": info.real_collisions,
            "substeps": info.substeps,
        }
        for name, value in collisions.items():
            writer.add_scalar(f"{tag}_collisions/{name}", value, place)
        self.write_state(info.velocities, info.step, writer, tag, place)

    def write_state(self, state: Tensor, step: int, writer: Any, tag: str, place: int) -> None:
        v = state.cpu().double()  # The drift is smaller than a float32 sum's rounding.
        momentum, energy = self._conserved(v)
        size = self._energy.clamp_min(math.ulp(0))
        drifts = {
            "momentum": (momentum - self._momentum).norm(dim=-1) / size.sqrt(),
            "energy": (energy - self._energy).abs() / size,
        }
        for name, drift in drifts.items():
            writer.add_scalar(f"{tag}_drift/{name}", float(drift.max()), place)
        temperature = moments.temperature(v, self._mass)
        for axis, name in enumerate(component_names(v)):
            mean = float(temperature[..., axis].mean())
            writer.add_scalar(f"{tag}_temperature/{name}", mean, place)
            if self._histogram_every and step % self._histogram_every == 0:
                values = v[..., axis].flatten().numpy()
                writer.add_histogram(f"{tag}_velocity/{name}", values, place, bin_edges(values))

    def _conserved(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """Momentum, and twice the energy in the mass centre's frame, per unit of mass."""
        mean = moments.mean_velocity(v, self._mass)
        return mean, moments.mean_velocity((v - mean[..., None, :]).square(), self._mass).sum(-1)


def component_names(state: Tensor) -> list[str]:
    count = state.shape[-1]
    return list("xyz"[:count]) if count <= 3 else [str(k) for k in range(count)]


def bin_edges(values: np.ndarray) -> np.ndarray:
    """Equal bins over the values, widened where those differ only by rounding."""
    low, high = float(values.min()), float(values.max())
    size = max(abs(low), abs(high))
    if high - low <= max(1e-12 * size, 1e-300):
        margin = max(size, 1) / 2
        low, high = low - margin, high + margin
    return np.linspace(low, high, _BINS + 1)
