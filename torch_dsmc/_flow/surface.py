"""The shape of a body: segments in 2D, triangles in 3D."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support import checks
from .._support.physical import Physical, as_array
from .geometry import topology
from .geometry.crossings import first_crossing

DEFAULT_GROUP = "default"
_ROUNDING = 1e-6  # of a body's size: what float32 may have done to a vertex
_FLAT = 1e-4  # of a plate's size: how far six digits in a file may have bent it


class Shape(NamedTuple):
    """A surface as it is now, on the host."""

    vertices: np.ndarray  # (V, D) float64
    elements: np.ndarray  # (F, D) wound so that `topology.area_vectors` point into the gas
    two_sided: np.ndarray  # (F,)
    part: np.ndarray  # (F,)
    inside: bool


class Surface(Physical):
    """Segments in 2D or triangles in 3D, differentiable by their vertices.

    Either winding will do. Gas and solid alternate between closed parts that are nested. A flat
    open part is a thin plate, with gas on both sides. Elements may meet only at shared vertices.

    Args:
        vertices: Shape (V, 2) or (V, 3). May be an `nn.Parameter` or a computed tensor, and may be
            assigned later. Each use sees them as they are then.
        elements: Indices of vertices, shape (F, 2) or (F, 3). In 2D the default is one closed
            loop, or with `thin` an open line.
        groups: A name for each element, or a dict from names to indices or masks. Elements that
            it leaves out form the group "default".
        inside: Whether the gas is inside the outermost parts, as in a vessel.
        thin: Whether an open part that is bent is a thin wall too, and not a body with a hole.

    >>> square = td.Surface([[0, 0], [2, 0], [2, 2], [0, 2]])
    >>> float(square.volume), square.normal[1].round().int().tolist()
    (4.0, [1, 0])
    >>> square.scaled([1, 0.5]).subdivided().area.tolist()
    [1.0, 1.0, 0.5, 0.5, 1.0, 1.0, 0.5, 0.5]
    """

    _ranges: ClassVar = {"vertices": checks.FINITE}
    _arrays = ("vertices",)
    vertices: Tensor

    def __init__(
        self,
        vertices: Any,
        elements: Any = None,
        *,
        groups: Any = None,
        inside: bool = False,
        thin: bool = False,
    ) -> None:
        super().__init__()
        self.vertices = vertices
        points = self._points()
        elements = _line(points, thin) if elements is None else _indices(elements, points)
        self._connect(elements, _labels(groups, len(elements)), bool(inside))
        _check_rims(points, self._topology, thin)
        self._checked()

    def _connect(self, elements: np.ndarray, labels: np.ndarray, inside: bool) -> None:
        self._topology, self._labels = topology.find_topology(elements), labels
        self.inside, self._size = inside, tuple(self.vertices.shape)
        self._last: Shape | None = None
        self._passed: Shape | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "vertices":
            value = as_array(name, value)
            value = value if value.is_floating_point() or value.is_complex() else value.double()
            if value.ndim != 2 or value.shape[1] not in (2, 3) or len(value) < value.shape[1]:
                raise ValueError(
                    f"vertices must have shape (V, 2) or (V, 3), got {tuple(value.shape)}. Give "
                    "each vertex one row, and enough of them for an element."
                )
        super().__setattr__(name, value)

    @property
    def elements(self) -> Tensor:
        """In the order given, each wound so that its normal points into the gas."""
        return torch.tensor(self._shape().elements, device=self.vertices.device)

    @property
    def groups(self) -> dict[str, Tensor]:
        """The indices of each group's elements."""
        device = self.vertices.device
        return {name: torch.tensor(own, device=device) for name, own in self._members().items()}

    def _members(self) -> dict[str, np.ndarray]:
        names, group = np.unique(self._labels, return_inverse=True)
        members = dict(zip(names.tolist(), topology.members(group), strict=True))
        in_order = sorted(members, key=lambda name: members[name][0])
        return {name: members[name] for name in in_order}

    @property
    def area(self) -> Tensor:
        """Of each element. In 2D it is the length."""
        return topology.area_vectors(self._corners()).norm(dim=1)

    @property
    def normal(self) -> Tensor:
        """Of each element: a unit vector into the gas. On a thin wall it follows the winding."""
        vectors = topology.area_vectors(self._corners())
        return vectors / vectors.norm(dim=1, keepdim=True)

    @property
    def centre(self) -> Tensor:
        """Of each element."""
        return self._corners().mean(1)

    @property
    def volume(self) -> Tensor:
        """What the closed parts enclose, less their cavities. In 2D it is an area."""
        cones = topology.cone_volumes(self._corners())
        total = cones[torch.tensor(~self._topology.is_open, device=cones.device)].sum()
        return -total if self.inside else total

    def moved(self, offset: Any) -> "Surface":
        """A new surface, shifted by a vector. Like the next three, it is differentiable."""
        return self._with(self.vertices + self._vector("offset", offset))

    def scaled(self, factor: Any, *, about: Any = 0.0) -> "Surface":
        """By one factor, or one for each axis. A negative one mirrors."""
        about = self._vector("about", about)
        return self._with(about + (self.vertices - about) * self._vector("factor", factor))

    def turned(self, angle: Any, axis: Any = None, *, about: Any = 0.0) -> "Surface":
        """Anticlockwise by an angle in radians. In 3D, give the axis: "x", "y", "z" or a vector."""
        about, angle = self._vector("about", about), self._vector("angle", angle, 1)
        axes = self._size[1]
        if axes == 2 and axis is None:
            axis = "z"
        if isinstance(axis, str):
            axis = np.eye(3)["xyz".index(checks.one_of("axis", axis, ("x", "y", "z")))]
        axis = None if axis is None else self._vector("axis", axis, 3)
        if axis is None or axis.shape != (3,) or not axis.any() or (axes == 2 and axis[:2].any()):
            allowed = "'z' or None" if axes == 2 else "'x', 'y', 'z' or a vector that is not 0"
            raise ValueError(f"In {axes}D, axis must be {allowed}, got {axis}.")
        arms = torch.nn.functional.pad(self.vertices - about, (0, 3 - axes))
        unit = (axis / axis.norm()).expand_as(arms)
        across = torch.linalg.cross(unit, arms)
        turned = arms + angle.sin() * across + (1 - angle.cos()) * torch.linalg.cross(unit, across)
        return self._with(about + turned[:, :axes])

    def subdivided(self, times: int = 1) -> "Surface":
        """Each edge is halved, so many times. The pieces of an element follow each other."""
        vertices, elements, labels = self.vertices, self._topology.elements, self._labels
        for _ in range(checks.whole_number("times", times, least=0)):
            if elements.shape[1] == 2:
                edges, middles = elements, np.arange(len(elements))[:, None]
                pieces = [[0, 2], [2, 1]]
            else:
                middles = topology.ridges_of(elements)[0]
                edges = np.empty((middles.max() + 1, 2), np.int64)
                edges[middles] = np.stack([elements, np.roll(elements, -1, 1)], 2)
                pieces = [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]
            corners = np.hstack([elements, len(vertices) + middles])
            elements = corners[:, pieces].reshape(-1, elements.shape[1])
            labels = labels.repeat(len(pieces))
            vertices = torch.cat([vertices, vertices[torch.from_numpy(edges)].mean(1)])
        return self._with(vertices, elements, labels)

    def _with(self, vertices: Tensor, elements: Any = None, labels: Any = None) -> "Surface":
        """It skips the constructor's checks, which this surface has passed."""
        new = Surface.__new__(Surface)
        Physical.__init__(new)
        new.vertices = vertices
        if elements is None:
            elements, labels = self._topology.elements, self._labels
        new._connect(elements, labels, self.inside)
        return new

    def _vector(self, name: str, value: Any, length: int | None = None) -> Tensor:
        vector, length = as_array(name, value), length or self._size[1]
        checks.FINITE.check(name, vector)
        if vector.shape not in ((), (length,)):
            wanted = "one number" if length == 1 else f"one number or {length}"
            raise ValueError(f"{name} must be {wanted}, got shape {tuple(vector.shape)}.")
        return vector.to(self.vertices)

    def _corners(self) -> Tensor:
        return self.vertices[self.elements]

    def _points(self) -> np.ndarray:
        vertices = self.vertices
        checks.FINITE.check("vertices", vertices)
        if checks.values_of(vertices).ndim > 2:
            raise ValueError("vmap cannot batch a Surface: each finds its own winding. Use a loop.")
        return checks.first_slice(vertices.double()).copy()

    def _shape(self) -> Shape:
        """The same object for as long as the vertices have the same values."""
        points, last = self._points(), self._last
        if points.shape != self._size:
            raise ValueError(
                f"vertices must keep their shape {self._size}, got {points.shape}. For another "
                "number of them, make a new Surface."
            )
        if last is None or last.inside != self.inside or (points != last.vertices).any():
            _, part, is_open, _ = self._topology
            with torch._C._DisableFuncTorch():
                elements = topology.facing_the_gas(points, self._topology, self.inside)
            self._last = last = Shape(points, elements, is_open, part, self.inside)
        return last

    def _checked(self) -> Shape:
        """`_shape`, if a gas can flow round it."""
        if (shape := self._shape()) is not self._passed:
            _check_elements(shape)
            self._passed = shape
        return shape

    def extra_repr(self) -> str:
        count, corners = self._topology.elements.shape
        kind = "segments" if corners == 2 else "triangles"
        return f"{self._size[0]} vertices, {count} {kind}" + ", inside=True" * self.inside


def place(point: np.ndarray) -> str:
    return f"({', '.join(f'{x:.6g}' for x in point)})"


def _line(points: np.ndarray, thin: bool) -> np.ndarray:
    if points.shape[1] == 3:
        raise ValueError("In 3D, elements must be given: three indices of vertices per triangle.")
    repeats_first = np.abs(points[-1] - points[0]).max() <= _ROUNDING * np.ptp(points, axis=0).max()
    count = len(points) - int(repeats_first and len(points) > 2)
    is_loop = count > 2 and (repeats_first or not thin)
    starts = np.arange(count if is_loop else count - 1)
    return np.stack([starts, (starts + 1) % count], 1)


def _array(values: Any) -> np.ndarray:
    return values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)


def _indices(given: Any, points: np.ndarray) -> np.ndarray:
    elements, (count, axes) = _array(given), points.shape
    if elements.dtype.kind not in "iu" or elements.shape[1:] != (axes,) or not len(elements):
        raise ValueError(
            f"elements must be integers of shape (F, {axes}), got {elements.dtype} of shape "
            f"{elements.shape}. Give each element one row of indices of vertices."
        )
    if len(wrong := np.flatnonzero(((elements < 0) | (elements >= count)).any(1))):
        raise ValueError(
            f"Element {wrong[0]} is {elements[wrong[0]].tolist()}, but there are {count} vertices. "
            "Count them from 0."
        )
    return elements.astype(np.int64)


def _labels(groups: Any, count: int) -> np.ndarray:
    if groups is not None and not isinstance(groups, Mapping):
        if (labels := _array(groups)).shape != (count,):
            raise ValueError(
                f"groups must be a dict, or name a group for each of the {count} elements, got "
                f"shape {labels.shape}."
            )
        return labels.astype(str)
    names, group = [DEFAULT_GROUP], np.zeros(count, np.int64)
    for name, chosen in (groups or {}).items():
        try:
            members = np.arange(count)[chosen if isinstance(chosen, slice) else _array(chosen)]
        except IndexError:
            members = np.arange(0)
        if not members.size:
            raise ValueError(
                f"groups[{name!r}] must choose some of the {count} elements, by indices or a mask, "
                f"got {chosen!r:.80}."
            )
        if len(taken := np.intersect1d(members, group.nonzero()[0])):
            raise ValueError(
                f"Element {taken[0]} is in the groups {names[group[taken[0]]]!r} and {name!r}. "
                "Keep it in one."
            )
        group[members] = len(names)
        names.append(str(name))
    return np.array(names)[group]


def _check_rims(points: np.ndarray, found: topology.Topology, thin: bool) -> None:
    for each in topology.members(found.part):
        if thin or not found.is_open[each[0]]:
            continue
        own = points[np.unique(found.elements[each])]
        extents = np.linalg.svd(own - own.mean(0), compute_uv=False)
        if extents[-1] > _FLAT * extents[0]:
            row, corner = np.argwhere(found.rim[each])[0]
            ridge = np.roll(found.elements[each[row]], -corner)[:-1]
            raise ValueError(
                f"The surface has a hole: element {each[row]} has no neighbour, or more than one, "
                f"at {' to '.join(map(place, points[ridge]))}. Close it, if need be outside the "
                "box, as read_surface(clipped=...) does. For a thin wall with gas on both sides, "
                "pass thin=True."
            )


def _check_elements(shape: Shape) -> None:
    corners = shape.vertices[shape.elements]
    edges = corners[:, 1:] - corners[:, :1]
    spans = edges[:, 0] if edges.shape[1] == 1 else np.cross(edges[:, 0], edges[:, 1])
    if len(empty := np.flatnonzero(~spans.any(1))):
        raise ValueError(
            f"Element {empty[0]} at {place(corners[empty[0], 0])} has no area. Remove it, or move "
            "its vertices apart."
        )
    _, firsts, kind = np.unique(np.sort(shape.elements), True, True, axis=0)
    repeated = np.flatnonzero(firsts[kind.ravel()] != np.arange(len(corners)))
    pair = (firsts[kind.ravel()[repeated[0]]], repeated[0]) if len(repeated) else None
    if pair := pair or first_crossing(shape.vertices, shape.elements):
        both = corners[list(pair)]
        near = (both.min(1).max(0) + both.max(1).min(0)) / 2
        raise ValueError(
            f"Elements {pair[0]} and {pair[1]} cross or touch near {place(near)}. Elements may "
            "meet only at vertices that they share: unite the parts or move them apart. If "
            "training moved them there, take smaller or smoother steps."
        )
    with torch._C._DisableFuncTorch():
        cones = topology.cone_volumes(torch.from_numpy(corners)).numpy()
    net, gross = np.bincount(shape.part, cones), np.bincount(shape.part, np.abs(cones))
    if len(flat := np.flatnonzero((np.abs(net) <= 1e-12 * gross)[shape.part] & ~shape.two_sided)):
        raise ValueError(
            f"The closed part at {place(corners[flat[0], 0])} encloses nothing. For a plate, give "
            "only one layer of elements, or pass thin=True."
        )
