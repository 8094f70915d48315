import copy
import io
import math

import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation
from shapes import ball, cube, polygon, together
from torch.testing import assert_close

import torch_dsmc as td
from torch_dsmc._flow.geometry.crossings import first_crossing

both = pytest.mark.parametrize("axes", [2, 3])


def outwardness(surface):
    return (surface.normal * surface.centre).sum(1)


@both
@pytest.mark.parametrize("inside", [False, True])
def test_any_winding_gives_qhulls_measures(axes, inside):
    vertices, elements = ball(60, axes)
    surface, hull = td.Surface(vertices, elements, inside=inside), ConvexHull(vertices)
    assert float(surface.volume) == pytest.approx(hull.volume)
    assert float(surface.area.sum()) == pytest.approx(hull.area)
    assert_close(surface.normal, torch.tensor(hull.equations[:, :-1]) * (-1 if inside else 1))
    assert_close(surface.centre, torch.tensor(vertices[elements].mean(1)))


@both
def test_gas_and_solid_alternate_between_nested_parts(axes):
    surface = td.Surface(*together(*(cube(half, axes) for half in (2.0, 3.0, 1.0))))
    expected = torch.tensor([-2.0, 3.0, 1.0]).double().repeat_interleave(len(surface.area) // 3)
    assert_close(outwardness(surface), expected)
    assert float(surface.volume) == pytest.approx(6**axes - 4**axes + 2**axes)


def test_a_part_in_the_bay_of_another_is_not_nested():
    cup = np.array([[0, 0], [3, 0], [3, 3], [2.5, 3], [2.5, 1], [0.5, 1], [0.5, 3], [0, 3]])
    square, sides = cube(0.5, 2)
    surface = td.Surface(*together((cup, polygon(8)[1]), (square + np.array([1.5, 2]), sides)))
    assert float(surface.volume) == pytest.approx(5 + 1)


def test_a_loop_may_repeat_its_first_vertex():
    angles = torch.linspace(0, 2 * math.pi, 7)
    surface = td.Surface(torch.stack([angles.cos(), angles.sin()], 1))
    assert_close(surface.area, torch.ones(6))


def test_plates_and_fins_have_two_sides_and_no_volume():
    assert td.Surface([[0, 0], [1, 1]])._checked().two_sided.tolist() == [True]
    vertices, sides = polygon(4)
    fins = np.c_[np.arange(4), 4 + np.arange(4)]
    finned = td.Surface(np.vstack([vertices, 2 * vertices]), np.vstack([sides, fins]))
    assert finned._checked().two_sided.tolist() == [False] * 4 + [True] * 4
    assert float(finned.volume) == pytest.approx(2)
    assert (outwardness(finned)[:4] > 0).all()


@both
def test_a_hole_is_located_unless_the_wall_is_thin(axes):
    vertices, elements = cube(0.5, axes)
    with pytest.raises(ValueError, match=r"hole: element \d+ .* at \(-?0.5, -?0.5.*thin=True"):
        td.Surface(vertices, elements[1:])
    assert float(td.Surface(vertices, elements[1:], thin=True).volume) == 0


def test_crossings_are_located():
    with pytest.raises(ValueError, match=r"Elements 0 and 2 cross or touch near \(1, 1\)"):
        td.Surface([[0, 0], [2, 2], [2, 0], [0, 2]])
    vertices, elements = cube()
    for shift in (0.5, 2.0):
        with pytest.raises(ValueError, match="cross or touch"):
            td.Surface(*together(cube(), (vertices + np.array([shift, 0.3, 0.1]), elements)))
    with pytest.raises(ValueError, match="cross or touch"):  # Faces that share no vertices
        td.Surface(vertices[elements].reshape(-1, 3), np.arange(36).reshape(-1, 3))


@both
def test_crossings_agree_with_linear_programming(axes):
    rng, outcomes = np.random.default_rng(0), []
    sums = np.kron(np.eye(2), np.ones(axes))
    for _ in range(100):
        points = rng.normal(size=(2 * axes, axes))
        equations = np.vstack([points.T * np.repeat([1, -1], axes), sums])
        meet = linprog(np.zeros(2 * axes), A_eq=equations, b_eq=[0] * axes + [1, 1]).success
        assert (first_crossing(points, np.arange(2 * axes).reshape(2, -1)) is not None) == meet
        outcomes.append(meet)
    assert 10 < sum(outcomes) < 90


@both
def test_one_crossing_among_many_elements_is_found(axes):
    vertices, elements = ball(300, axes)
    for moved in range(0, 300, 30):
        pierced = vertices.copy()
        pierced[moved] *= -1.5
        assert moved in elements[list(first_crossing(pierced, elements))]


@both
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rounding_makes_no_crossing_in_flat_faces(axes, dtype):
    fine = td.Surface(*cube(1.0, axes)).to(dtype).subdivided(3)
    turned = fine.turned(0.7, [1, 2, 3] if axes == 3 else None).moved(5.0)
    assert float(td.Surface(turned.vertices, turned.elements).volume) == pytest.approx(2**axes)


@both
def test_gradients_pass_through_every_transform(axes):
    vertices, elements = ball(6, axes)

    def measures(points, angle, factor):
        surface = td.Surface(points, elements).turned(angle, "z").scaled(factor, about=1.0)
        surface = surface.moved(factor).subdivided()
        return surface.area, surface.normal, surface.centre, surface.volume

    inputs = [torch.tensor(x).double().requires_grad_() for x in (vertices, 0.3, [1.5] * axes)]
    assert torch.autograd.gradcheck(measures, inputs, fast_mode=True)
    by_func = torch.func.grad(lambda *x: measures(*x)[3])(*inputs)
    assert_close(by_func, torch.autograd.grad(measures(*inputs)[3], inputs[0])[0])


def test_turning_and_mirroring():
    vertices, elements = ball(12)
    surface, axis = td.Surface(vertices, elements), np.array([2.0, -1, 2])
    expected = Rotation.from_rotvec(0.4 * axis / 3).apply(vertices - 1) + 1
    assert_close(surface.turned(0.4, axis, about=[1, 1, 1]).vertices, torch.tensor(expected))
    assert_close(outwardness(surface.scaled([-1, 1, 1])), outwardness(surface))
    assert_close(td.Surface([[0, 0], [1, 0]]).turned(math.pi / 2).vertices[1].tolist(), [0.0, 1.0])


def test_each_use_sees_the_vertices_as_they_are():
    points = torch.nn.Parameter(torch.tensor(polygon(4)[0]))
    surface = td.Surface(points)
    derived = surface.moved(1.0)
    assert list(surface.state_dict()) == ["vertices"] and next(surface.parameters()) is points
    with torch.no_grad():
        points[:, 0] *= -2
    assert surface.volume.item() == pytest.approx(4) and (outwardness(surface) > 0).all()
    with pytest.warns(td.GradientWarning, match="old value"):
        derived.area.sum()
    with torch.no_grad():
        points[[0, 1]] = points[[1, 0]]
    with pytest.raises(ValueError, match="cross"):
        surface._checked()


def test_groups_survive_subdividing_and_copying():
    surface = td.Surface(polygon(4)[0], groups={"inlet": [2], 7: torch.arange(4) == 0}).subdivided()
    torch.save(surface, file := io.BytesIO())
    for each in copy.deepcopy(surface), torch.load(io.BytesIO(file.getvalue()), weights_only=False):
        groups = {name: members.tolist() for name, members in each.groups.items()}
        assert groups == {"7": [0, 1], "default": [2, 3, 6, 7], "inlet": [4, 5]}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: td.Surface(torch.zeros(2, 5)), r"shape \(V, 2\)"),
        (lambda: td.Surface(cube()[0]), "elements must be given"),
        (lambda: td.Surface(cube()[0], cube()[1] + 1), "Count them from 0"),
        (lambda: td.Surface(cube()[0], cube()[1] * 1.0), "integers"),
        (lambda: td.Surface([[0, 0], [1, math.nan], [0, 1]]), "finite"),
        (lambda: td.Surface([[0, 0], [1, 0], [1, 0], [0, 1]]), r"1 at \(1, 0\) has no area"),
        (lambda: td.Surface([[0, 0], [1, 0]], [[0, 1], [1, 0]]), "cross or touch"),
        (lambda: td.Surface(*polygon(4), groups={"a": [0, 1], "b": [1]}), "'a' and 'b'"),
        (lambda: td.Surface(*polygon(4), groups={"a": [4]}), "some of the 4"),
        (lambda: td.Surface(*polygon(4), groups=["a"]), "each of the 4"),
        (lambda: td.Surface([[0, 0], [1, 0], [2, 0]]), "encloses nothing"),
        (lambda: torch.vmap(td.Surface)(torch.rand(2, 3, 2)), "vmap cannot"),
        (lambda: td.Surface(*cube()).turned(1.0), "axis must be"),
        (lambda: td.Surface(*polygon(4)).moved([1, 2, 3]), "offset must be"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
