"""A surface in the gas, with what it does to the molecules that hit it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import nn

from .._support import checks
from .boundaries import Surroundings
from .grid import Grid
from .surface import Shape, Surface


class Body(nn.Module):
    """For `Flow(bodies=)`. It may reach out of the box, and overlap other bodies.

    Args:
        surface: Its shape. Each call of the flow sees the vertices as they are then.
        boundary: A `Wall`, `CercignaniLampis` or `GasState`, or a dict with one for each of the
            surface's groups. A number is one value, or one for each element that it covers. Of a
            wall's velocity, each element takes the part in its own plane.

    >>> body = td.Body(td.Surface([[0.4, 0.4], [0.6, 0.4], [0.5, 0.6]]), td.Wall(1.0))
    >>> flow = td.Flow(td.Collisionless(), td.Grid([1, 1], [4, 4]), dt=0.1, bodies={"wedge": body})
    >>> run = flow(flow.fill(td.GasState(1.0, 1.0, (3.0, 0, 0)), 2000), steps=2, average=2)
    >>> run.walls["wedge"].pressure.shape, bool(run.total["wedge"].force[0] > 0)
    (torch.Size([3]), True)
    """

    surface: Surface
    boundary: Any  # Any mapping that is assigned becomes an `nn.ModuleDict`.

    def __init__(
        self, surface: Surface, boundary: Surroundings | Mapping[Any, Surroundings]
    ) -> None:
        super().__init__()
        self.surface, self.boundary = surface, boundary
        self._groups("Body")

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "surface" and not isinstance(value, Surface):
            raise TypeError(
                f"surface must be a Surface, got {type(value).__name__}. Use Surface(vertices)."
            )
        if name == "boundary":
            is_by_group = isinstance(value, Mapping | nn.ModuleDict)
            for each in value.values() if is_by_group else [value]:
                if not isinstance(each, Surroundings):
                    raise TypeError(
                        "boundary must be a Wall, CercignaniLampis or GasState, or a dict of "
                        f"those by group, got {each!r}."
                    )
            if is_by_group:
                value = nn.ModuleDict({_key(group): each for group, each in value.items()})
        super().__setattr__(name, value)

    def _groups(self, label: str) -> list[tuple[str, Surroundings, np.ndarray]]:
        """Each boundary, with its label and the elements that it covers."""
        if not isinstance(self.boundary, nn.ModuleDict):
            every = np.arange(len(self.surface._shape().elements))
            return [(f"{label}.boundary", self.boundary, every)]
        groups = self.surface._members()
        if set(map(_key, groups)) != set(self.boundary):
            raise ValueError(
                f"{label}.boundary names the groups {list(self.boundary)}, and its surface has "
                f"{list(groups)}. Give each of those one boundary."
            )
        by_key: Any = self.boundary
        return [(f"{label}.boundary[{x!r}]", by_key[_key(x)], own) for x, own in groups.items()]


def _key(group: Any) -> str:
    """A dot would mean a submodule, and a name such as "values" is one of `nn.ModuleDict`'s own."""
    key = str(group).replace(".", ",")
    return f"{key}_" if not key or hasattr(nn.ModuleDict(), key) else key


def check_bodies(bodies: Mapping[str, Body], grid: Grid) -> None:
    for name, body in bodies.items():
        if not isinstance(body, Body):
            raise TypeError(
                f"bodies[{name!r}] must be a Body, got {type(body).__name__}. Use "
                "Body(surface, Wall(temperature))."
            )
        if name != _key(name) or name in grid.faces:
            raise ValueError(
                f"bodies has the name {name!r}. Use a string without a dot that names neither a "
                "face nor an attribute of nn.ModuleDict."
            )
        if (axes := body.surface.vertices.shape[1]) != len(grid.cells):
            raise ValueError(
                f"bodies[{name!r}] has vertices in {axes}D, and the grid has {len(grid.cells)} "
                f"axes. Give the grid {axes}."
            )


def shapes_of(bodies: Mapping[str, Body], grid: Grid) -> dict[str, Shape]:
    check_bodies(bodies, grid)
    for name, body in bodies.items():
        if checks.needs_gradient(body.surface.vertices):
            raise NotImplementedError(
                f"The vertices of bodies[{name!r}] need a gradient, and a Flow has none by a "
                "body's shape. Pass vertices.detach(), and take differences for that derivative."
            )
    return {name: body.surface._checked() for name, body in bodies.items()}
