import itertools

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection
from shapes import ball, cube, hull, together

import torch_dsmc as td
from torch_dsmc._flow.geometry.cut_cells import open_volumes

both = pytest.mark.parametrize("axes", [2, 3])


def volumes(shape, low, size, cells, inside=False):
    shape = td.Surface(*shape, inside=inside)._checked()
    return open_volumes(shape.vertices[shape.elements], low, size, cells)


def solid_by_qhull(vertices, low, high):
    unit = np.eye(len(low))
    planes = np.vstack([ConvexHull(vertices).equations, np.c_[-unit, low], np.c_[unit, -high]])
    clearance = np.c_[planes[:, :-1], np.ones(len(planes))]
    centre = linprog([0] * len(low) + [-1], clearance, -planes[:, -1], bounds=(None, None)).x
    if centre[-1] < 1e-9:
        return 0.0
    return ConvexHull(HalfspaceIntersection(planes, centre[:-1]).intersections).volume


@both
@pytest.mark.parametrize("seed", range(4))
def test_convex_bodies_that_leave_the_box_agree_with_qhull(axes, seed):
    vertices, _ = ball(12, axes, seed)
    if seed % 2:  # Vertices and edges on the cells' faces
        vertices = np.unique((vertices * 2).round() / 2, axis=0)
        vertices = vertices[ConvexHull(vertices).vertices]
    low, spacing, cells = np.full(axes, -0.5), np.array([0.5, 0.25, 0.5])[:axes], (4, 5, 2)[:axes]
    corners = low + spacing * np.array(list(itertools.product(*map(range, cells))))
    solid = np.array([solid_by_qhull(vertices, each, each + spacing) for each in corners])
    grid = low, spacing * cells, cells
    assert volumes(hull(vertices), *grid) == pytest.approx(spacing.prod() - solid, abs=1e-12)
    assert volumes(hull(vertices), *grid, inside=True) == pytest.approx(solid, abs=1e-12)


@both
@pytest.mark.parametrize("half", [0.3, np.nextafter(0.3, 1), np.nextafter(0.3, 0)])
def test_walls_on_the_faces_of_cells_leave_them_open_or_shut(axes, half):
    found = volumes(
        together(cube(half, axes), cube(0.1, axes)), *np.c_[[-0.5, 1]].repeat(axes, 1), (10,) * axes
    )
    rings = np.abs(np.indices((10,) * axes) - 4.5).max(0).ravel()
    assert (found == found.max() * ((rings < 1) | (rings > 3))).all()
    assert found.max() == pytest.approx(0.1**axes)


@both
def test_a_box_within_the_body_or_far_from_it(axes):
    grid = (1.0,) * axes, (2,) * axes
    assert not volumes(cube(5.0, axes), (0.0,) * axes, *grid).any()
    assert (volumes(cube(5.0, axes), (9.0,) * axes, *grid) == 0.5**axes).all()
