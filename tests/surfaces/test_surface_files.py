import gzip

import meshio
import numpy as np
import pytest
import torch
from shapes import ball, cube, polygon

import torch_dsmc as td
from torch_dsmc._files import surfaces
from torch_dsmc._flow.geometry.cut_cells import open_volumes

SQUARE = "A square\n\n4 points\n4 lines\n\nPoints\n\n1 0 0\n2 2 0\n3 2 2\n4 0 2\n\nLines\n\n"
SIDES = [(1, 2), (2, 3), (3, 4), (4, 1)]
CORNERS = {1: "0 0", 2: "2 0", 3: "2 2", 4: "0 2"}
UPPER, LOWER = ["0 0", "0.25 0.1", "0.5 0.1", "1 0"], ["0 0", "0.5 -.05", "1 0"]
SELIG = UPPER[::-1] + LOWER[1:]


@pytest.fixture
def read(tmp_path):
    def read(contents, **options):
        path = tmp_path / "body"
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return td.read_surface(path, **options)

    return read


def stl(corners):
    facets = ("".join("vertex {} {} {}\n".format(*x) for x in each) for each in corners)
    body = "".join(f"facet normal 0 0 0\nouter loop\n{x}endloop\nendfacet\n" for x in facets)
    return f"solid part\n{body}endsolid part\n"


def groups_of(surface):
    return {name: members.tolist() for name, members in surface.groups.items()}


@pytest.mark.parametrize(
    ("axes", "format"), [(2, "sparta"), (2, "obj"), (3, "sparta"), (3, "obj"), (3, "text_stl")]
)
@pytest.mark.parametrize("name", ["body", "body.gz"])
def test_text_formats_keep_digits_order_and_groups(tmp_path, axes, format, name):
    surface = td.Surface(*ball(12, axes), groups={"heat shield": [1, 4], "2": [2]}, inside=True)
    back = td.read_surface(td.write_surface(surface, tmp_path / name, format=format), inside=True)
    assert torch.equal(back.vertices[back.elements], surface.vertices[surface.elements])
    assert groups_of(back) == groups_of(surface)


@pytest.mark.parametrize(
    ("name", "options"), [("a.stl", {"binary": True}), ("a.stl", {"binary": False}), ("a.obj", {})]
)
@pytest.mark.filterwarnings("ignore:overflow")  # meshio's, as it tells text from binary
def test_meshio_reads_ours_and_we_read_its(tmp_path, name, options):
    surface = td.Surface(*ball(30))
    mesh = meshio.read(td.write_surface(surface, tmp_path / name))
    corners = mesh.points[mesh.cells_dict["triangle"]]
    assert np.linalg.det(corners).sum() / 6 == pytest.approx(float(surface.volume))
    mesh.write(tmp_path / name, **options)
    back = td.read_surface(tmp_path / name, scale=2.0)
    assert float(back.volume) == pytest.approx(8 * float(surface.volume))
    assert len(back.vertices) == 30


def test_sparta_gets_a_clockwise_loop(tmp_path):
    path = td.write_surface(td.Surface([[0, 0], [1, 0], [0, 1]]), tmp_path / "data.wedge")
    assert path.read_text().endswith("Lines\n\n1 2 1\n2 3 2\n3 1 3\n")


@pytest.mark.parametrize("has_points", [True, False])
@pytest.mark.parametrize("has_types", [True, False])
@pytest.mark.parametrize("custom", ["", " 300.5", " 1", " 2 1 # a comment"])
def test_spartas_layouts(read, has_points, has_types, custom):
    text = SQUARE if has_points else "A square\n4 lines\nLines\n\n"
    for k in (3, 1, 2, 4):
        ends = [str(end) if has_points else CORNERS[end] for end in SIDES[k - 1]]
        text += f"{k} {f'{1 + k // 4} ' * has_types}{' '.join(ends)}{custom}\n"
    surface = read(text)
    assert surface.centre.tolist() == [[1, 0], [2, 1], [1, 2], [0, 1]]
    types = {"1": [0, 1, 2], "2": [3]} if has_types else {"default": [0, 1, 2, 3]}
    assert groups_of(surface) == types


@pytest.mark.parametrize(
    "lines",
    [
        SELIG,
        ["NACA 0012", *SELIG[:-1], "", "Digitised from a drawing"],
        ["2412", "-2 3 -2.5 3.5", *SELIG],
        ["Foil", "4.  3.", "", *UPPER, "", *LOWER],
        ["Foil", *UPPER, "", *LOWER],
        ["x,y,z", *(row.replace(" ", ",") + ",0" for row in SELIG)],
        [row.replace(" ", ";").replace(".", ",") for row in SELIG],
    ],
)
def test_airfoil_tables(read, tmp_path, lines):
    surface = read("\r\n".join(lines))
    assert len(surface.area) == 5 and float(surface.volume) == pytest.approx(0.0875)
    path = td.write_surface(surface, tmp_path / "foil.dat", format="airfoil")
    assert np.array_equal(np.loadtxt(path, skiprows=1), np.loadtxt(SELIG))


def test_obj_with_concave_faces_and_relative_indices(read):
    outline = [(2, 1), (1, 1), (1, 2), (0, 2), (0, 0), (2, 0)]
    text = "".join(f"v {x} {y} {z} 0.5 0.5 0.5\n" for z in (0, 1) for x, y in outline)
    text += "vn 0 0 1\no prism\nusemtl ends\nf 1//1 2//1 3//1 \\\n 4//1 5//1 6//1\n"
    text += "f -6 -5 -4 -3 -2 -1\nusemtl sides\n"
    text += "".join(f"f {k} {k % 6 + 1} {k % 6 + 7} {k + 6}\n" for k in range(1, 7))
    surface = read(text)
    areas = {name: float(surface.area[rows].sum()) for name, rows in surface.groups.items()}
    assert areas == {"ends": 6, "sides": 8} and float(surface.volume) == pytest.approx(3)


@pytest.mark.parametrize("with_needle", [False, True])
def test_a_rough_stl_is_repaired(read, with_needle):
    vertices, elements = cube()
    (a, b, c), *others = vertices[elements]
    m, n = (2 * a + b) / 3, (a + 2 * b) / 3
    corners = [[a, m, c], [m, n, c], [n, b, c], *others, others[0][::-1], [a, a, c]]
    corners += [[a, m, b]] * with_needle
    noise = np.random.default_rng(0).uniform(-1, 1, np.shape(corners)) * 2e-6 * (not with_needle)
    surface = read(stl(corners + noise).upper())
    assert (len(surface.vertices), len(surface.area)) == (10, 16)
    assert float(surface.volume) == pytest.approx(8, rel=1e-5)


@pytest.mark.parametrize("axes", [2, 3])
@pytest.mark.parametrize("faces", [["y-"], ["x+", "y-"], ["x-", "x+"]])
def test_a_clipped_surface_is_closed_outside_the_box(tmp_path, axes, faces):
    whole = td.Surface(*cube(1.0, axes))
    kept, low, high = torch.ones(len(whole.area), dtype=torch.bool), [-2] * axes, [2] * axes
    for face in faces:
        axis, sign = "xy".index(face[0]), int(face[1] + "1")
        kept &= whole.centre[:, axis] != sign
        (low if sign < 0 else high)[axis] = sign
    path = td.write_surface(
        td.Surface(whole.vertices, whole.elements[kept], thin=True), tmp_path / "a"
    )
    surface, size = td.read_surface(path, clipped=faces), np.subtract(high, low)
    left_open = open_volumes(surface.vertices[surface.elements].numpy(), low, size, [3] * axes)
    assert left_open.sum() == pytest.approx(size.prod() - 2**axes)


def test_a_binary_stl_may_begin_like_text_but_must_be_whole(read, tmp_path):
    data = td.write_surface(td.Surface(*cube()), tmp_path / "cube.STL").read_bytes()
    assert float(read(b"solid" + data[5:] + b"\n").volume) == pytest.approx(8)
    with pytest.raises(ValueError, match="state 12 triangles and hold 11"):
        read(data[:-1])


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("", "not a SPARTA surface"),
        (SQUARE + "1 1 2\n2 2 3\n3 3 4", "states 4 lines, but the section Lines has 3"),
        (SQUARE + "1 1 2\n2 2 3\n3 3 4\n4 4 5", "line 18 must name 2 of the points 1 to 4"),
        (SQUARE + "1 1 2\n2 2 3\n3 3 4\n4 4 x", "line 18 must have 3 finite numbers"),
        (SQUARE + "1 1 2\n2 2 4\n3 4 3\n4 3 1", r"cross or touch near \(1, 1\)"),
        (stl(cube()[0][cube()[1][1:]]), r"hole.* at \(-?1, -?1, -?1\)"),
        (stl(np.zeros((1, 3, 3))), "no element with an area"),
        (stl(np.full((1, 3, 3), np.nan)), "line 4 must have 3 finite"),
        (stl(np.eye(3)[None])[:-40], "ends within a facet"),
        ("v 0 0 0\nv 1 0 0\nv 0 1 0\nf 0 1 2", "line 4 must list"),
        ("v 0 0 0\nv 1 0 0\nv 0 1 0", "no element"),
        ("\n".join(["Foil", "4 4", *UPPER, *LOWER]), "line 2 states 4 and 4"),
        ("\n".join([*SELIG[:3], "0.1 O.1", *SELIG[3:]]), "line 4 must have"),
        ("\n".join(["Foil", "1.0 (0.01)", *SELIG[1:]]), "line 2 must have 2 finite"),
        (gzip.compress(SQUARE.encode())[:-9], "cannot be unpacked"),
    ],
    ids=range(15),
)
def test_errors_name_the_file_and_the_place(read, contents, message):
    with pytest.raises(ValueError, match=f"body: .*{message}"):
        read(contents)


def test_limits(read, monkeypatch):
    monkeypatch.setattr(surfaces, "MAX_ELEMENTS", 5)
    monkeypatch.setattr(surfaces, "MAX_BYTES", 2**20)
    with pytest.raises(ValueError, match="6 elements, over the limit of 5"):
        read("\n".join(SELIG))
    with pytest.raises(ValueError, match="limit of 1 MiB"):
        read(gzip.compress(b" " * 2**21))


def test_a_refused_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "body.stl").write_text("old")
    with pytest.raises(ValueError, match="the surface is 2D"):
        td.write_surface(td.Surface(*polygon(5)), path)
    assert path.read_text() == "old"
