"""What `TensorBoardMonitor` logs of a flow: means over stretches of steps, as one step is noise."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from .._flow.fields import Fields
from .._flow.result import FlowStep
from .._flow.run.problem import Sums


class _Stretch:
    """Sums the tallies of consecutive steps. Fields are formed from the sums, as for `average`."""

    def __init__(self, length: int) -> None:
        self._length, self.steps = length, 0
        self._sums: list[Any] = []

    def add(self, info: FlowStep) -> bool:
        """Returns whether the stretch is complete."""
        parts = *info._sums, info.real_collisions, info.virtual_collisions
        if (info.step - 1) % self._length == 0:
            self.steps, self._sums = 0, [0] * len(parts)
        self._sums = [total + part for total, part in zip(self._sums, parts, strict=True)]
        self.steps += 1
        return self.steps == self._length or info.step == info.steps

    def fields(self, info: FlowStep) -> Fields:
        return info._fields_of(Sums(*self._sums[:-2]), self.steps)

    def collisions(self) -> Iterator[tuple[str, float]]:
        real, virtual = self._sums[-2:]
        yield "collisions/real", real / self.steps
        yield "collisions/acceptance_rate", real / max(virtual, 1)


class FlowLog:
    """Follows one run."""

    def __init__(self, steps: int, every: int | None, image_every: int | None) -> None:
        self._scalars = _Stretch(every or max(math.ceil(steps / 50), 10))
        self._images = _Stretch(image_every or max(math.ceil(steps / 10), 100))

    def write(self, info: FlowStep, writer: Any, tag: str, step: int) -> None:
        if self._scalars.add(info):
            scalars: dict[str, Any] = {"particles/count": info.particle_count}
            scalars.update(self._scalars.collisions())
            scalars.update(_scalars(self._scalars.fields(info)))
            for name, value in scalars.items():
                writer.add_scalar(f"{tag}_{name}", float(value), step)
        if self._images.add(info) and info.result.grid.cells:
            for name, image in _images(self._images.fields(info)):
                writer.add_image(f"{tag}_{name}", image, step, dataformats="HWC")


def _quantities(fields: Fields) -> dict[str, dict[str, Tensor]]:
    """One value for each cell, in groups that share a unit."""
    setting, temperature = fields._means.setting, fields.temperature
    groups = {
        "density": {"all": fields.density},
        "velocity": _by_axis(fields.velocity),
        "temperature": {"translation": temperature.mean(-1)},
        "heat_flux": _by_axis(fields.heat_flux),
    }
    if setting.has_molecules:
        groups["temperature"]["rotation"] = fields.rotational_temperature
        groups["temperature"]["vibration"] = fields.vibrational_temperature
    if len(setting.names) > 1:
        for name, species in fields.species.items():
            groups["density"][name] = species.density
            groups["temperature"][name] = species.temperature.mean(-1)
    return groups


def _by_axis(vectors: Tensor) -> dict[str, Tensor]:
    return dict(zip("xyz", vectors.unbind(-1), strict=True))


def _scalars(fields: Fields) -> Iterator[tuple[str, Tensor]]:
    groups = _quantities(fields)
    densities = groups["density"]
    for group, parts in groups.items():
        for name, values in parts.items():
            if group in ("density", "heat_flux"):
                yield f"{group}/{name}", values.mean()
            else:  # A mean over molecules, to which an empty cell adds nothing.
                weight = densities.get(name, densities["all"])
                yield f"{group}/{name}", (weight * values).sum() / (float(weight.sum()) or 1)
    for name, fluxes in fields.walls.items():
        # A face is logged per area, and a body in all.
        is_body = name in fields._means.setting.vertices
        tag, loads = (f"body_{name}", fields.total[name]) if is_body else (f"wall_{name}", fluxes)
        for axis, values in _by_axis(loads.force).items():
            yield f"{tag}/force_{axis}", values.mean()
        yield f"{tag}/energy_flux", loads.energy_flux.mean()
        yield f"{tag}/number_flux", loads.number_flux.mean()


def _images(fields: Fields) -> Iterator[tuple[str, np.ndarray]]:
    from . import pictures

    setting = fields._means.setting
    size, origin = setting.size, setting.origin
    outlines = [x[setting.elements[name]].numpy() for name, x in setting.vertices.items()]
    if len(size) == 3:
        z = origin[2] + size[2] * (setting.cells[2] // 2 + 0.5) / setting.cells[2]
        outlines = [pictures.section(triangles, z) for triangles in outlines]
    for group, parts in _quantities(fields).items():
        arrays = {name: values.numpy() for name, values in parts.items()}
        if len(setting.cells) == 1:
            yield f"profile/{group}", pictures.profile(arrays, size[0], origin[0])
            continue
        for name, values in arrays.items():
            middle = values[..., values.shape[2] // 2] if values.ndim == 3 else values
            yield f"field/{group}_{name}", pictures.field(middle, size[:2], origin[:2], outlines)
