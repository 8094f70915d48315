"""All of a flow's bodies in its box: their elements, and what they leave open of each cell."""

import math
from collections.abc import Container, Mapping
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..grid import AXES, Grid
from ..surface import Shape, place
from .cut_cells import open_volumes
from .interior import Interior
from .obstacles import NORMAL, make_obstacles, outlines_of, planes_of, widened

# Relative to the largest coordinate: the `Obstacles`' margin, and the least skin.
_MARGIN, _LEAST_SKIN = 1e-13, 1e-11

# A vertex so near a face of the box, relative to the coordinates there, is meant to lie on it.
_ON_FACE = 1e-6

# A cell with so small a share open, or closed, owes that to rounding.
_NO_SHARE = 1e-10

# A body that reaches so many boxes away was given in another unit, and would blunt the margin.
_MOST_REACH = 1e3

# The points that measure an overlap in a cell, and those that probe a body's thickness.
_OVERLAP_POINTS, _THICKNESS_POINTS = 1024, 2000


class Placed(NamedTuple):
    """One body. Its rows are its elements, and then the backs of the two-sided ones."""

    corners: np.ndarray  # (rows, D, D) from the box's corner
    backs: np.ndarray  # the two-sided elements
    planes: np.ndarray
    interior: Interior | None


class Solids:
    """`open_share` (C,) is that of each cell's volume. `corners` holds the rows of all bodies."""

    def __init__(
        self, shapes: Mapping[str, Shape], grid: Grid, periodic: tuple[bool, ...], real: Any
    ) -> None:
        """The box's size is rounded to `real`, as in the mesh."""
        self._grid, self._size = grid, np.array(grid.size, real).astype(np.float64)
        self._widths, self.shapes = self._size / grid.cells, dict(shapes)
        vertices = {name: self._from_corner(name, shape) for name, shape in shapes.items()}
        scale = float(max(self._size.max(), *(np.abs(x).max() for x in vertices.values())))
        margin = _MARGIN * scale
        skin = max(4 * float(np.finfo(real).eps * self._size.max()), _LEAST_SKIN * scale)
        self.bodies = {name: _placed(vertices[name], shapes[name], margin) for name in shapes}
        for name, body in self.bodies.items():
            for axis in np.flatnonzero(periodic).tolist():
                self._require_seamless(name, body, axis)

        self.open_share = self._open_share()
        self._is_near = widened((self.open_share < 1).reshape(grid.cells)).ravel()
        self.corners = np.concatenate([body.corners for body in self.bodies.values()])
        planes = np.concatenate([body.planes for body in self.bodies.values()])
        self.obstacles = make_obstacles(self.corners, planes, self._size, margin, skin)

    def _from_corner(self, name: str, shape: Shape) -> np.ndarray:
        origin, size = np.array(self._grid.origin), np.array(self._grid.size)
        vertices, near = shape.vertices - origin, _ON_FACE * (size + np.abs(origin))
        vertices = np.where(np.abs(vertices - size) <= near, self._size, vertices)
        vertices = np.where(np.abs(vertices) <= near, 0.0, vertices)
        corners = vertices[shape.elements]
        is_far = np.abs(vertices).max() > _MOST_REACH * size.max()
        if is_far or not self._reach_box(corners).any():
            fault = "it is far too large or far away" if is_far else "no element is in the box"
            raise ValueError(
                f"bodies[{name!r}] spans {place(shape.vertices.min(0))} to "
                f"{place(shape.vertices.max(0))}, and the box {place(origin)} to "
                f"{place(origin + size)}, so {fault}. "
                "Check its unit, and use surface.scaled(), surface.moved() or Grid(origin=)."
            )
        if not (has_area := outlines_of(corners)[1].any(1)).all():
            raise ValueError(
                f"Element {has_area.argmin()} of bodies[{name!r}] is too small to tell from the "
                "face of the box that it lies on. Merge its vertices."
            )
        return vertices

    def _reach_box(self, corners: np.ndarray) -> np.ndarray:
        return ((corners.max(1) >= 0) & (corners.min(1) <= self._size)).all(1)

    def _require_seamless(self, name: str, body: Placed, axis: int) -> None:
        """What leaves by a periodic face must find gas at the other one."""
        along, length = body.corners[..., axis], self._size[axis]
        is_low, is_high = along.min(1) <= 0, along.max(1) >= length
        is_prism = is_low & is_high & (np.abs(body.planes[:, NORMAL + axis]) <= _MARGIN)
        is_beyond = (along.max(1) <= 0) | (along.min(1) >= length)
        is_cut = (is_low | is_high) & self._reach_box(body.corners) & ~is_prism
        is_lid = is_beyond & (np.ptp(along, axis=1) == 0)
        ends = np.tile(np.random.default_rng(0).random((256, len(self._size))) * self._size, (2, 1))
        ends[:, axis] = np.repeat([_ON_FACE, 1 - _ON_FACE], 256) * length
        held = body.interior.holds(ends) if body.interior else np.zeros(len(ends))
        has_walls = (is_prism & self._reach_box(body.corners)).any()
        if (is_cut & ~(is_lid & has_walls)).any() or (held[:256] != held[256:]).any():
            raise ValueError(
                f"bodies[{name!r}] meets a face of the periodic axis {AXES[axis]}. Name both faces "
                "in boundaries, or move the body inside; or let it pass through both as a prism, "
                "each of whose elements spans the box."
            )

    def _open_share(self) -> np.ndarray:
        """Exact, except in a cell where two solids overlap."""
        cells, low = self._grid.cells, (0.0,) * len(self._size)
        closed = [np.zeros(math.prod(cells))]
        for body in self.bodies.values():
            if body.interior:
                own = np.delete(body.corners[: len(body.corners) - len(body.backs)], body.backs, 0)
                volumes = open_volumes(own, low, tuple(self._size), cells)
                closed.append(_rounded(1 - volumes / self._widths.prod()))
        share, is_full = 1 - np.sum(closed, 0), np.max(closed, 0) == 1
        shared = np.flatnonzero((np.count_nonzero(closed, 0) > 1) & ~is_full)
        lattice = _lattice(_OVERLAP_POINTS, len(cells))
        for cell in shared:
            depth = self.depth((np.unravel_index(cell, cells) + lattice) * self._widths)
            share[cell] = (depth == 0).mean() if depth.max() > 1 else share[cell]
        share = _rounded(share * ~is_full)
        if not share.any():
            raise ValueError(
                f"The bodies {list(self.bodies)} leave no room for gas in the box. Check their "
                "size and place, and which of them have inside=True."
            )
        return share

    def depth(self, points: np.ndarray) -> np.ndarray:
        """How many solids hold each point (n, D)."""
        held = [body.interior.holds(points) for body in self.bodies.values() if body.interior]
        return np.sum([np.zeros(len(points), bool), *held], 0)

    def hold(self, points: np.ndarray) -> np.ndarray:
        """Whether any does. This is quick for points far from all."""
        is_held = self._is_near[self.cell_of(points)]
        is_held[is_held] = self.depth(points[is_held].astype(np.float64)) > 0
        return is_held

    def cell_of(self, points: np.ndarray) -> np.ndarray:
        index = (points / self._widths).astype(np.int64)
        return np.ravel_multi_index(tuple(index.T), self._grid.cells, mode="clip")

    @cached_property
    def thin_shares(self) -> dict[str, float]:
        """Of each body's wetted area, where one cell holds gas on both sides of the wall."""
        generator, shares = np.random.default_rng(0), {}
        for name, body in self.bodies.items():
            area = np.linalg.norm(outlines_of(body.corners)[1], axis=1)
            area *= self._reach_box(body.corners)
            element = generator.choice(len(area), _THICKNESS_POINTS, p=area / area.sum())
            weights = generator.dirichlet(np.ones(len(self._size)), len(element))
            on_wall = np.einsum("ij,ijk->ik", weights, body.corners[element])
            step = body.planes[element, NORMAL : NORMAL + len(self._size)] * self._widths.min()
            front, is_thin = on_wall + 1e-3 * step, np.zeros(len(element), bool)
            for depth in (1e-3, 1 / 32, 1 / 8, 1 / 4, 1 / 2):
                back = on_wall - depth * step
                is_thin |= (self.cell_of(back) == self.cell_of(front)) & self._has_gas(back)
            is_wetted = self._has_gas(front)
            shares[name] = float((is_thin & is_wetted).sum() / max(is_wetted.sum(), 1))
        return shares

    def _has_gas(self, points: np.ndarray) -> np.ndarray:
        return ((points > 0) & (points < self._size)).all(1) & ~self.hold(points)


def _placed(vertices: np.ndarray, shape: Shape, margin: float) -> Placed:
    fronts, backs, is_closed = (
        vertices[shape.elements],
        shape.two_sided.nonzero()[0],
        ~shape.two_sided,
    )
    corners = np.concatenate([fronts, fronts[backs, ::-1]])
    is_back = np.arange(len(corners)) >= len(fronts)
    planes = planes_of(corners, np.r_[is_closed, np.zeros(len(backs))], is_back, margin)
    if not is_closed.any():
        return Placed(corners, backs, planes, None)
    interior = Interior(fronts[is_closed], planes[: len(fronts)][is_closed], shape.inside)
    return Placed(corners, backs, planes, interior)


def _rounded(share: np.ndarray) -> np.ndarray:
    return np.where(share < _NO_SHARE, 0.0, np.where(share > 1 - _NO_SHARE, 1.0, share))


def _lattice(count: int, axes: int) -> np.ndarray:
    """Points that fill the unit cube evenly, and line up with no wall."""
    return (np.arange(count)[:, None] + 0.5) * np.array([1 / count, 0.618034, 0.414214])[:axes] % 1


class _AsTheyAre:
    """Equal for the very same shapes, which a surface keeps while its vertices stay."""

    def __init__(self, shapes: Mapping[str, Shape]) -> None:
        self.shapes, self._key = shapes, tuple((name, id(x)) for name, x in shapes.items())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _AsTheyAre) and self._key == other._key


@lru_cache(maxsize=2)
def _remembered(given: _AsTheyAre, grid: Grid, periodic: tuple[bool, ...], real: Any) -> Solids:
    return Solids(given.shapes, grid, periodic, real)


def make_solids(
    shapes: Mapping[str, Shape], grid: Grid, named_faces: Container[str], real: Any
) -> Solids | None:
    periodic = tuple(face not in named_faces for face in grid.faces[::2])
    return _remembered(_AsTheyAre(shapes), grid, periodic, real) if shapes else None
