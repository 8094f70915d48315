"""The box with all that is in it."""

from collections.abc import Container, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..grid import Grid
from ..surface import Shape
from .mesh import Mesh, make_mesh
from .obstacles import NO_OBSTACLES, Obstacles, in_space, outlines_of
from .solids import Solids, make_solids
from .surface import NO_FACE, Surface, frames_of, make_surface

# A beacon's shares of its element's edges, and of a cell along the normal. They are arbitrary, so
# that the way to it passes no edge of a body.
_BEACON = 0.3137254, 0.2718282, 0.0141421


class Box(NamedTuple):
    mesh: Mesh
    surface: Surface
    solids: Solids | None

    def obstacles(self, is_open: np.ndarray) -> Obstacles:
        """Only the open ones of the surface's elements (F,) need their beacon."""
        if self.solids is None:
            return NO_OBSTACLES
        mesh, outline = self.mesh, self.surface.outline[is_open]
        size = np.array(mesh.size[: mesh.axes])
        points = outline[:, :3] + _BEACON[0] * outline[:, 3:6] + _BEACON[1] * outline[:, 6:]
        rise = _BEACON[2] * (size / mesh.cells[: mesh.axes]).min()
        points = (points + rise * self.surface.normal[is_open])[:, : mesh.axes]
        points = points.clip(rise / 3, size - rise / 3)
        beacons = np.zeros((len(is_open), 4))
        beacons[is_open] = np.column_stack([in_space(points), self.solids.depth(points)])
        return self.solids.obstacles._replace(beacons=beacons)


def make_box(
    grid: Grid, named_faces: Container[str], shapes: Mapping[str, Shape], real: Any
) -> Box:
    """`real` is the positions' type. The mesh's weights are relative ones."""
    mesh = make_mesh(grid, named_faces, 1.0, real)
    faces, solids = make_surface(grid, mesh), make_solids(shapes, grid, named_faces, real)
    if solids is None:
        return Box(mesh, faces, None)
    mesh = mesh._replace(volume=mesh.volume * solids.open_share, wraps=(False,) * 3)
    outline, vectors = outlines_of(solids.corners)
    area = np.linalg.norm(vectors, axis=1)
    normal = vectors / area[:, None]
    outline[:, 0] += 2 * solids.obstacles.skin * normal  # What enters must be on the right side.
    counts = [len(body.corners) for body in solids.bodies.values()]
    added = {
        "area": area,
        "frame": frames_of(normal),
        "outline": outline.reshape(-1, 9),
        "cell": solids.cell_of(solids.corners.mean(1)),
        "boundary": NO_FACE + np.repeat(np.arange(len(counts)), counts),
    }
    joined = {name: np.concatenate([getattr(faces, name), x]) for name, x in added.items()}
    return Box(mesh, faces._replace(**joined), solids)
