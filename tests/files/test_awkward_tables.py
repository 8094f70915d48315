"""Rows, titles and remarks that could be dropped or misread."""

import pytest

import torch_dsmc as td

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def file(tmp_path):
    def file(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return file


GAPS = ["#N/A", "#DIV/0!", "#VALUE!", "#NAME?", "#WERT!", "inf", "-Inf", "NaN", "n/a", "1.#INF"]


@pytest.mark.parametrize("gap", GAPS)
@pytest.mark.parametrize("delimiter", [",", "\t", " "])
def test_a_row_with_a_gap_is_read_or_named(gap, delimiter, file):
    for header in ([], ["x,y"], ["# x,y"]):
        for place in range(3):
            rows = ["1.5,10", "2.5,20", "3.5,30"]
            rows[place] = gap + rows[place][3:]
            path = file("\n".join(header + rows).replace(",", delimiter))
            for x, y in [(0, 1), ("x", "y")] if header else [(0, 1)]:
                assert td.read_columns(path, [y]).tolist() == [[10, 20, 30]]
                with pytest.raises(ValueError, match=f"line {len(header) + place + 1}: .* is '"):
                    td.read_columns(path, [x, y])


@pytest.mark.parametrize("row", ["#N/A,1,2,3", "#DIV/0!,#N/A,#N/A,#N/A", "nan,nan,nan,nan"])
def test_a_curve_does_not_begin_after_a_gap(row, file):
    with pytest.raises(ValueError, match="line 2: t is"):
        td.read_curve(file(f"t,Tx,Ty,Tz\n{row}\n1,1,2,3\n2,4,5,6\n"))


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("Ar,0.25,300.5,n/a\nHe,0.5,310,7\n", [1, 2]),
        ("gas,x,y,z\nAr,0.25,300.5,n/a\nHe,0.5,310,7\n", [1, 2]),
        ("Ar,a,b,0.25,300.5\nHe,c,d,0.5,310\n", [3, 4]),
        ("Ar 0.25 300.5 nan\nHe 0.5 310 1\n", [1, 2]),
        ("0,25, 300,5\n0,5, 310,0\n", [0, 1]),
        ("0,25, 300,5\n0,5, 310\n", [0, 1]),
        ("0,25 300,5\n0,5 310,0\n", [0, 1]),
        ("x, y\n0,25, 300,5\n0,5, 310,0\n", [0, 1]),
        ("x,y\n0,25, 300,5\n0,5, 310,0\n", ["x", "y"]),
        ("0.25, 300.5\n0.5,310\n", [0, 1]),
        ('"a, b", 0.25, 300.5\n"c, d", 0.5, 310\n', [1, 2]),
        ("Kn,300,600\n0.25,7,300.5\n0.5,8,310\n", ["Kn", "600"]),
        ("Kn,300,600\n7,0.25,300.5\n8,0.5,310\n", ["300", "600"]),
        ("0,1\n0.25,300.5\n0.5,310\n", ["0", "1"]),
        ("# 300,600\n0.25,300.5\n0.5,310\n", [0, 1]),
        ("# 300,600\n0.25,300.5\n0.5,310\n", ["300", "600"]),
        ("Size 10 20\nx y\n0.25 300.5\n0.5 310\n", [0, 1]),
        ("Size 10 20\nx y z\n0.25 300.5 1\n0.5 310 2\n", [0, 1]),
        ("% 1 2\nx | y\n-----\n0.25 | 300.5\n0.5 | 310\n-----\n", [0, 1]),
        ("0.25 300.5 # first\n#1 2\n0.5 310# NOTE\n", [0, 1]),
        ("Time (µs);T (°C)\n0,25;300,5\n0,5;310\n".encode("cp1252"), ["Time (µs)", "T (°C)"]),
    ],
)
def test_layouts(text, columns, file):
    assert td.read_columns(file(text), columns).tolist() == [[0.25, 0.5], [300.5, 310]]


@pytest.mark.parametrize(
    ("text", "columns", "first", "message"),
    [
        ("Kn,300,600\n0.5,1,2\n0.7,3,4\n", [1, 2], [1, 2], "read as titles"),
        ("Channel flow rates\nKn,300,600\n0.5,1,2\n0.7,3,4\n", [1, 2], [1, 2], "read as titles"),
        (",0,1\n0,1.5,2\n1,3,4\n", [1, 2], [1.5, 2], "read as titles"),
        ("0,1,2\n0.5,1,2\n0.7,3,4\n", [1, 2], [1, 2], "read as titles"),
        ("0,1\n0.5,0.9\n0.7,0.8\n", [0, 1], [0, 1], "read as a row"),
        ("300,600,mean\n1,2,3\n3,4,5\n", [0, 1], [300, 600], "read as a row"),
        ("0,25\n0,5\n", [0], [0], "two columns.*decimal comma"),
    ],
)
def test_a_guess_about_the_first_line_is_announced(text, columns, first, message, file):
    with pytest.warns(UserWarning, match=message):
        assert td.read_columns(file(text), columns)[:, 0].tolist() == first


def test_a_number_in_a_later_row_is_no_title(file):
    with pytest.raises(ValueError, match="no columns are '3'"):
        td.read_columns(file("1,2\n3,4\n5,6\n7,8\n"), ["3"])


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("1\n2.5\n-3e1\n", 0),
        ("1\n2,5\n-30\n", 0),
        ("speed\n1,0\n2,5\n-30,0\n", 0),
        ("speed\n1,0\n2,5\n-30,0\n", "speed"),
        ("Run 7\n\nWall speed (m/s)\n1\n2.5\n\n-30\n", "Wall speed (m/s)"),
        ("# speed\n1.000\n2.500\n-30.000\n", "speed"),
        ("speed,\n1,\n2.5,\n-30,\n", 0),
        ("gas,speed\nAr,1\nHe,2.5\nXe,-30\n", 1),
        ("Ar,1\nHe,2.5\nXe,-30\n", -1),
    ],
)
def test_a_single_column(text, column, file):
    assert td.read_columns(file(text), [column]).tolist() == [[1, 2.5, -30]]


@pytest.mark.parametrize("fault", ["#N/A", "abc"])
def test_a_fault_in_a_single_column(fault, file):
    with pytest.raises(ValueError, match=f"line 3: x is '{fault}'"):
        td.read_columns(file(f"x\n1\n{fault}\n2\n3\n"), [0])


CURVE = "t,Tx,Ty,Tz\n0,1,2,3\n5,4,5,6\n"


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16"])
def test_a_unit_in_any_encoding(encoding, file):
    text = "# Number density 1e14 /cm³\n" + CURVE.replace("t,", "Time (µs),")
    curve = td.read_curve(file(text.encode(encoding)))
    assert (curve.time[1], curve.density) == (pytest.approx(5e-6), 1e20)


@pytest.mark.parametrize(
    "remark",
    [
        "Number density 1e14 /cm3",
        "Number density: 1E+14 1/cm^3, at rest",
        "number density = 1.0D20 per m3",
        "Number density 1,0e14 molecules/cc",
        "Number density 1 × 10²⁰ m⁻³",
        "Number density n = 1x10^20 [m**-3]",
        "Number density (cm^-3): 1e14",
        "number_density,1e20,m-3,",
        "Number density 1e20 m^-3\n# Number density 1e14 cm^-3",
        "Number density 1e20 m^-3\n# Number density of He: 3e19 m^-3",
    ],
)
def test_the_density_in_any_spelling(remark, file):
    for text in (f"# {remark}\n{CURVE}", f"{CURVE}# {remark}"):
        assert td.read_curve(file(text)).density == pytest.approx(1e20, rel=1e-12)


@pytest.mark.parametrize("between", ["\n# ", "; "])
def test_two_densities_are_refused(between, file):
    text = f"# Number density 1e20 m^-3{between}Number density 2e14 /cm3\n{CURVE}"
    with pytest.raises(ValueError, match=r"1e\+20 in line 1 and 2e\+20 in line"):
        td.read_curve(file(text))


@pytest.mark.parametrize("remark", ["1e20", "1e20 m^-2", "2 amagat", "of He 1e20 m^-3"])
def test_a_density_that_cannot_be_read_warns(remark, file):
    with pytest.warns(UserWarning, match="line 1: found no total number density"):
        assert td.read_curve(file(f"# Number density {remark}\n{CURVE}")).density is None


@pytest.mark.parametrize(
    "text", ["x\n{}\n2.5\n3.5", "{},1\n2.5,2\n3.5,3", "x,y\n{},1\n2.5,2\n3.5,3"]
)
@pytest.mark.parametrize("fault", ["about 1.5", "<1", "1.5mm"])
def test_a_faulty_number_in_the_first_row_is_no_title(text, fault, file, recwarn):
    with pytest.raises(ValueError, match=f"line {1 + text.startswith('x')}: "):
        td.read_columns(file(text.format(fault)), [0])
