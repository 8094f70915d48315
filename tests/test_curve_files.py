import re

import pytest
import torch
from support import DATA

import torch_dsmc as td

CLEAN = (DATA / "argon_hot.csv").read_text()
HEAD, BODY = CLEAN[: CLEAN.index("0.0000e+00")], CLEAN[CLEAN.index("0.0000e+00") :]


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "curve.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return td.read_curve(path)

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
        (CLEAN.replace("Tx_K", "Tx_C"), "not in kelvin"),
    ],
)
def test_what_is_wrong_is_named(content, message, read):
    with pytest.raises(ValueError, match=message):
        read(content)
