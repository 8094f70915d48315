import pytest
import torch
from support import DATA, noble_gases

import torch_dsmc as td

SPECIES, COLLISIONS = ((DATA / name).read_text() for name in ("noble.species", "noble.vss"))
NAMES = ["Xe", "Ne", "Ar"]


@pytest.fixture
def read(tmp_path):
    def read(species=SPECIES, collisions=COLLISIONS, names=NAMES):
        paths = tmp_path / "gas.species", tmp_path / "gas.vss"
        for path, content in zip(paths, (species, collisions), strict=True):
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return td.read_sparta(*paths, names)

    return read


def numbers(gas):
    return gas.mass.tolist(), [gas.pair(s, t) for s in gas.names for t in gas.names]


def test_a_clean_file(read):
    gas = read()
    assert gas.mass.tolist() == [2.18e-25, 3.35e-26, 6.63e-26]
    assert gas.pair("Ar", "Ar") == {
        "diameter": 4.11e-10,
        "omega": 0.81,
        "t_ref": 273.15,
        "alpha": 1.4,
    }
    assert gas.pair("Xe", "Ne")["diameter"] == 3.9e-10
    assert gas.pair("Xe", "Ar")["omega"] == pytest.approx(0.83)
    assert td.dsmc(torch.randn(9, 3), read(names="Ar"), dt=0.1, steps=1).shape == (9, 3)


SAVED_AS = {
    "BOM": lambda text: text.partition("\n")[2].encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: ("# Ångström… ± 5 %\n" + text).encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(" ", "\t"),
    "comments": lambda text: text.replace("\n", "# 1,5 \u2028 note\n"),
    "Fortran": lambda text: text.replace("E-", "D-").replace("e-", "d-").replace("0.81", "8.1D-1"),
    "extra columns": lambda text: text.replace("\n", " 18.1 91.5\n").replace("\n 18.1 91.5", "\n"),
    "twice": lambda text: text + text,
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_files_as_people_save_them(form, read):
    assert numbers(read(SAVED_AS[form](SPECIES), SAVED_AS[form](COLLISIONS))) == numbers(read())


def test_a_negative_cross_value_is_the_mean(read):
    pair = read(collisions=COLLISIONS + "Ar Xe -1 0.7 -1 -1\n").pair("Xe", "Ar")
    assert (pair["diameter"], pair["omega"]) == (pytest.approx(4.88e-10), 0.7)


def test_ions_electrons_and_internal_modes(read):
    species = "e 0.001 9.1E-31 0 0 0 0 0 1 -1\nN2+ 28 4.65E-26 2 0.2 2 1e-5 3371 1 1\n"
    collisions = "e 7e-13 0.5 273 1\nN2+ 4e-10 0.74 273 1.6\nN2+ e 1e-10 0.6 273 1\n"
    with pytest.warns(td.InternalEnergyWarning, match=r"line 2: N2\+ .* translation only"):
        assert read(species, collisions, ["e", "N2+"]).pair("e", "N2+")["diameter"] == 1e-10


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"collisions": COLLISIONS.replace("0.81", "0,81")},
            r"gas.vss, line 5: omega is '0,81'.*decimal point",
        ),
        ({"collisions": COLLISIONS.replace("4.11", "4,11")}, "line 5: diameter .*decimal point"),
        ({"species": SPECIES.replace("6.63", "6,63")}, "gas.species, line 4: mass .*decimal point"),
        (
            {"collisions": COLLISIONS + "Ar 4e-10 0.81 273.15 1.4"},
            "line 10: Ar conflicts .* line 5",
        ),
        (
            {"collisions": COLLISIONS + "Xe Ne 4e-10 0.72 273.15 1.65"},
            "line 10: Ne Xe conflicts .* line 9",
        ),
        (
            {"collisions": COLLISIONS + "ar Xe 4e-10 0.72 273.15 1.65"},
            "line 10: 'ar' .* letter case",
        ),
        (
            {"collisions": COLLISIONS.replace("Ar ", "Kr ")},
            "gas.vss: .* 'Ar'. The file has: He, Ne, Kr, Xe",
        ),
        ({"collisions": COLLISIONS.replace(" 1.40", "")}, "line 5: found 3 of 4 columns"),
        (
            {"collisions": COLLISIONS.replace("1.40", "18.1 91.5")},
            "line 5: .*column seems to be missing",
        ),
        ({"collisions": COLLISIONS.replace("0.81", "nan")}, "line 5: omega is 'nan'"),
        ({"collisions": COLLISIONS.replace("0.81", "1.2")}, "line 5: omega must be"),
        (
            {"collisions": COLLISIONS.replace("4.11e-10", "4.11")},
            "line 5: the diameter .* must be in m",
        ),
        ({"species": SPECIES.replace("6.63E-26", "")}, "line 4: found 8 of 9 columns"),
        ({"species": COLLISIONS, "collisions": SPECIES}, "gas.species, line 3: .*swapped"),
        ({"collisions": SPECIES}, "gas.vss, line 2: .*swapped"),
        ({"names": ["AR"]}, "The file has: He, Ne, Ar, Xe. Did you mean 'Ar'"),
        ({"names": ["Ar", "Ar"]}, "different species"),
        ({"species": ""}, "no species at all"),
        ({"species": b"PK\x03\x04\x00\x00 and so on, at length"}, "not a text file"),
        ({"species": b"#" * (4 * 2**20 + 1)}, "larger than the limit of 4 MiB"),
    ],
)
def test_what_is_wrong_is_named(change, message, read):
    with pytest.raises(ValueError, match=message):
        read(**change)


def test_a_fitted_gas_is_written_and_read_back(tmp_path):
    gas = noble_gases("He", "Ne", "Xe").learn("diameter").learn("alpha", pair=("He", "Ne"))
    gas["He"].log_diameter.data += 0.1
    td.write_sparta(gas, tmp_path / "fit.vss", tmp_path / "fit.species")
    back = td.read_sparta(tmp_path / "fit.species", tmp_path / "fit.vss", gas.names)
    torch.testing.assert_close(back._coefficients(), gas._coefficients(), rtol=1e-12, atol=0)

    td.write_sparta(td.VSS(6.63e-26, 4e-10, 0.8), tmp_path / "one.vss", name="Ar")
    assert (tmp_path / "one.vss").read_text().splitlines()[1] == "Ar 4e-10 0.8 273.15 1.0"
    with pytest.raises(ValueError, match="cannot read the species name '0'"):
        td.write_sparta(td.Mixture([gas["He"]]), tmp_path / "bad.vss")
