"""Relaxation curves and other tables, as programs and people save them."""

import io
import re

import numpy as np
import pytest
import torch
from helpers import DATA

import torch_dsmc as td

CLEAN = (DATA / "argon_hot.csv").read_text()
HEAD, BODY = CLEAN[: CLEAN.index("0.0000e+00")], CLEAN[CLEAN.index("0.0000e+00") :]
TITLES = "t_s,Ar_Tx_K,Ar_Ty_K,Ar_Tz_K"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "curve.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return td.read_curve(path, **options)

    return read


def test_the_shipped_curves():
    curve = td.read_curve(DATA / "helium_argon.csv")
    assert (curve.species, curve.density, curve.temperature.shape) == (
        ("He", "Ar"),
        1e20,
        (41, 2, 3),
    )
    assert (curve.time[1], curve.temperature[1, 1].tolist()) == (1.5e-6, [305.67, 305.76, 305.48])


def continental(text):
    return text.replace(",", ";").replace(".", ",")


SAVED_AS = {
    "semicolons and decimal commas": continental(CLEAN),
    "quoted decimal commas": HEAD
    + re.sub(r"[^;\n]+", r'"\g<0>"', continental(BODY)).replace(";", ","),
    "thousands": continental(HEAD + re.sub(r",(\d)(\d{3})", r",\1_\2", BODY))
    .replace("_", ".")
    .replace("t.s;Ar.Tx.K;Ar.Ty.K;Ar.Tz.K", "t;Tx;Ty;Tz"),
    "a mark for each column": HEAD + re.sub(r"(\d+)\.(\d\d)\b", r'"\1,\2"', BODY),
    "tabs in UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "a title in a code page": ("Relaxation à 3000 K,,,\n,,,\n" + CLEAN).encode("cp1252"),
    "empty rows and CRLF": CLEAN.replace("\n", "\r\n,,,\r\n\r\n"),
    "upper case": CLEAN.upper(),
    "other titles": CLEAN.replace("t_s,Ar_Tx_K,Ar_Ty_K,Ar_Tz_K", "Time (s), Tx [K], T_y, Tz/K"),
    "other columns": re.sub(r"(?m)^(?=[t\d])", "note,", CLEAN),
    "spaces": CLEAN.replace(",", "   "),
    "spaces and decimal commas": HEAD.replace(",", " ") + continental(BODY).replace(";", " "),
    "spaces within titles": HEAD.replace(TITLES, "Time (s) Tx [K] Ty [K] Tz [K]")
    + BODY.replace(",", " "),
    "spaces under a sentence": "# time of Tx decay\n" + CLEAN.replace(",", " "),
    "spaces under commas": HEAD + BODY.replace(",", " "),
    "commas under spaces": HEAD.replace(",", " ") + BODY,
    "a quote in a comment": CLEAN.replace("\n4.0000e-06", '\n# x,"y\n4.0000e-06'),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_files_as_spreadsheets_save_them(form, read):
    curve, clean = read(SAVED_AS[form]), read(CLEAN)
    assert torch.equal(curve.time, clean.time)
    assert torch.equal(curve.temperature, clean.temperature)
    assert curve.density == 1e20


def test_columns_go_by_name_and_time_by_its_unit(read):
    curve = read("Tz,time (µs),Tx,Ty\n3,0,1,2\n6,5,4,5\n")
    assert curve.time.tolist() == pytest.approx([0, 5e-6])
    assert (curve.temperature[:, 0].tolist(), curve.density) == ([[1, 2, 3], [4, 5, 6]], None)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (BODY, "found no header"),
        (HEAD, "found 0 rows"),
        (HEAD + BODY.replace(".", ","), "line 5: 8 fields.*semicolons"),
        (CLEAN.replace("2973.55", ""), "line 6: Ar_Ty_K is ''"),
        (CLEAN.replace("2973.55", "n/a"), "line 6: Ar_Ty_K is 'n/a'"),
        (CLEAN.replace(",2973.55", ""), "line 6: 3 fields"),
        (CLEAN.replace("2973.55", "-3"), "line 6: .* Use kelvin"),
        (continental(CLEAN).replace("2973,55", "2973.55"), "line 6: .*decimal mark ','"),
        (
            "t;Tx;Ty;Tz\n0;1.500;1.500;900\n1;1.400;1.400;950\n",
            "line 2: Tx is '1.500', which could be",
        ),
        (CLEAN.replace("4.0000e-06", "1.0000e-06"), "line 7: .*Sort by time"),
        (CLEAN.replace("Ar_Tz_K", "other"), "line 4: the column Ar_Tz_K is missing"),
        (CLEAN.replace("Ar_Tz_K", "Ar_Tx_K"), "line 4: .*repeats"),
        (CLEAN.replace("t_s", "t_min"), "line 4: 't_min' has an unknown unit"),
        ("Step,Tx,Ty,Tz,T\n0,4,4,1,3\n10,4,3,3,3.3\n", "t_s is missing.* Step, .*time_unit="),
        ("step,tx,ty,tz,t\n0,4,4,1,3\n10,4,3,3,3.3\n", "t_s is missing"),
        ("Step,Tx,Ty,Tz,T\n0,4,4,1,300\n10,4,3,3,310\n", "t_s is missing"),
        ("t,T\n0,4\n1,3\n", "Tx_K is missing. The file has: t, T. .*temperature="),
        ("t_s,Tx,Ty,Tz\n# ms,K,K,K\n0,1,2,3\n5,4,5,6\n", "line 2: 't_s' is in ms here, but in s"),
        ("t,Tx,Ty,Tz\n# min,K,K,K\n0,1,2,3\n5,4,5,6\n", "line 2: 't' has an unknown unit, min"),
        ("t,Tx,Ty,Tz\n# s,°C,°C,°C\n0,1,2,3\n5,4,5,6\n", "line 2: 'Tx' is not in kelvin"),
        ("t Tx Ty Tz n\n0 1 2 3 9\n5 4 6 9\n", "line 3: 4 fields"),
        (CLEAN.replace("Tx_K", "Tx_C"), "not in kelvin"),
    ],
)
def test_what_is_wrong_is_named(content, message, read):
    with pytest.raises(ValueError, match=message):
        read(content)


def assert_is_the_small_curve(curve, unit=1.0):
    assert curve.time.tolist() == pytest.approx([0, 5 * unit], rel=1e-12, abs=0)
    assert curve.temperature.tolist() == [[[1, 2, 3]], [[4, 5, 6]]]


@pytest.mark.parametrize(
    "title",
    ["T", "T_K", "T_rot_K", "Tx_err", "err_Tx", "Tx_C", "Tx (std)", "time step", "T_s", "t_wall"],
)
@pytest.mark.parametrize("delimiter", [",", "   "])
def test_another_column_is_ignored_on_either_side(title, delimiter, read):
    for text in (
        f"t,Tx,Ty,Tz,{title}\n0,1,2,3,7\n5,4,5,6,8",
        f"{title},t,Tx,Ty,Tz\n7,0,1,2,3\n8,5,4,5,6",
    ):
        assert_is_the_small_curve(read(text.replace(",", delimiter)))


@pytest.mark.parametrize(
    "head",
    [
        "t,Tx,Ty,Tz\n# ms,K,K,K",
        "t,Tx,Ty,Tz\nms,K,K,K",
        "T,TX,TY,TZ\n\n[ms],[K],[K],[K]",
        "# units: ms, K, K, K\nt,Tx,Ty,Tz",
        "# Time in ms\nt,Tx,Ty,Tz",
        "t_ms,Tx,Ty,Tz\n(ms),,,",
    ],
)
@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
def test_a_row_of_units_counts(head, delimiter, read):
    text = (head + "\n0,1,2,3\n5,4,5,6\n").replace(",", delimiter)
    assert_is_the_small_curve(read(text), 1e-3)
    assert_is_the_small_curve(read(text, time=0, temperature=[1, 2, 3]), 1e-3)


def test_what_numpy_saves(read):
    def saved(**options):
        np.savetxt(text := io.StringIO(), [[0, 1, 2, 3], [5, 4, 5, 6]], **options)
        return text.getvalue()

    assert_is_the_small_curve(read(saved(header="t Tx Ty Tz")))
    assert_is_the_small_curve(read(saved(header="t Tx Ty Tz", fmt="%8.3f")))
    assert_is_the_small_curve(read(saved(), time=0, temperature=[1, 2, -1], time_unit="us"), 1e-6)


def test_columns_under_any_names(read):
    text = "Zeit [µs];Ttr;Trot;He;x\n0;1;2;3;9\n5;4;5;6;8\n"
    assert_is_the_small_curve(read(text, time="Zeit [µs]", temperature=["ttr", "Trot", 3]), 1e-6)
    assert read(text, time=0, temperature="Trot").temperature.tolist() == [[[2]], [[5]]]
    curve = read(text, time=0, temperature={"He": "He", "N2": "Ttr"})
    assert (curve.species, curve.temperature[1].tolist()) == (("He", "N2"), [[6], [4]])
    assert read("t,T\n0,4\n1,3\n", temperature="T").temperature.flatten().tolist() == [4, 3]


def test_a_log_of_two_runs_of_sparta(read):
    log = (
        "stats_style step c_t[1] c_t[2] c_t[3]\nrun 2\nMemory usage per proc in Mbytes:\n"
        "Step c_t[1] c_t[2] c_t[3] \n   0  1  2  3 \nWARNING: Something\n   2  7  7  7 \n"
        "Loop time of 0.1 on 1 procs for 2 steps with 9 particles\n\nMove | 0.1 | 0.2\nrun 3\n"
        "Step c_t[1] c_t[2] c_t[3] \n   2  7  7  7 \n   5  4  5  6 \nLoop time of 0.2 on 1 procs\n"
    )
    options = {"time": "Step", "temperature": ["c_t[1]", "c_t[2]", "c_t[3]"]}
    curve = read(log, **options, time_unit=0.5)
    assert (curve.time.tolist(), curve.temperature[:, 0, 0].tolist()) == ([0, 1, 2.5], [1, 7, 4])
    with pytest.raises(ValueError, match=r"line 4: 'Step' .*the time step"):
        read(log, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"temperature": "Tvib"}, "no columns are 'Tvib'. The file has: t, T, T_C"),
        ({"temperature": 3}, "no columns are 3"),
        ({"temperature": "T_C"}, "'T_C' is not in kelvin"),
        ({"temperature": 0, "time": 0}, "both the time and a temperature"),
        ({"temperature": {"a": [1], "b": [1, 2]}}, "equally many"),
        ({"temperature": 1.5}, "title or its place, got 1.5"),
        ({"temperature": 1, "time_unit": "day"}, "time_unit must be"),
        ({"temperature": 1, "time_unit": 0}, "time_unit must be"),
    ],
)
def test_a_wrong_choice_of_columns_is_named(options, message, read):
    with pytest.raises((ValueError, TypeError), match=message):
        read("t,T,T_C\n0,300,27\n1,310,37\n", **options)


@pytest.mark.parametrize(
    ("unit", "kelvin"), [("nK", 1e-9), ("µK", 1e-6), ("mK", 1e-3), ("kK", 1e3)]
)
def test_prefixes_of_kelvin_and_densities_in_cgs_are_converted(unit, kelvin, read):
    for head in (f"t,T ({unit})", f"t,T_{unit}", f"t,T (rot)\ns,{unit}"):
        text = f"# Number density 1e14 cm^-3\n{head}\n0,1\n1,2\n"
        curve = read(text, temperature=1)
        assert (curve.temperature.flatten().tolist(), curve.density) == ([kelvin, 2 * kelvin], 1e20)
        for other in ("MK", "keV"):
            with pytest.raises(ValueError, match="not in kelvin"):
                read(text.replace(unit, other), temperature=1)
    assert read(f"t,Tx_{unit},Ty,Tz\n0,1,1,1\n1,1,1,1").temperature[0, 0].tolist() == [kelvin, 1, 1]


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("# Columns: Kn, Q; see 2007\n-1.5E+00\t2.0E+00\n2.5E-01\t-4.0E+00\n", [0, 1]),
        ("# x/lambda1  (rho-rho1)/(rho2-rho1)\n-1.5 2\n# a gap\n0.25   -4\n", [0, -1]),
        ("Run 7\nQ;note;Kn\n2,0;a;-1,5\n-4;b;0,25\n", ["kn", "Q"]),
        ("x,y\n-1.5,2\n0.25,-4\n", [0, "y"]),
    ],
)
def test_read_columns(text, columns, tmp_path):
    (tmp_path / "table").write_text(text)
    assert td.read_columns(tmp_path / "table", columns).tolist() == [[-1.5, 0.25], [2, -4]]


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("x,y\n1,2\n3,4\n", ["x", "z"], "no columns are 'z'. The file has: x, y"),
        ("1 2\n3 4\n", [0, 2], "no columns are 2"),
        ("1 2\n3 nan\n", [0, 1], "line 2: column 1 is 'nan'"),
        ("x,y\n1,nan\n3,4\n5,6\n", [0, 1], "line 2: y is 'nan'"),
        ("nothing\n", [0, 1], "no row of numbers"),
        ("x,y\n1,2\n3,4\n", "x", "must list"),
    ],
)
def test_read_columns_names_the_fault(text, columns, message, tmp_path):
    (tmp_path / "table").write_text(text)
    with pytest.raises((ValueError, TypeError), match=message):
        td.read_columns(tmp_path / "table", columns)
