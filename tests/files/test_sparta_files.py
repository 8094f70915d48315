import itertools
import re

import pytest
import torch
from helpers import DATA, noble_gases

import torch_dsmc as td

SPECIES, COLLISIONS = ((DATA / name).read_text() for name in ("noble.species", "noble.vss"))
NAMES = ["Xe", "Ne", "Ar"]


@pytest.fixture
def read(tmp_path):
    def read(species=SPECIES, collisions=COLLISIONS, names=NAMES, **options):
        paths = tmp_path / "gas.species", tmp_path / "gas.vss"
        for path, content in zip(paths, (species, collisions), strict=True):
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return td.read_sparta(*paths, names, **options)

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
    v0 = 300 * torch.randn(100, 3)
    assert not torch.equal(td.dsmc(v0, read(names="Ar"), density=1e20, dt=1e-5, steps=1), v0)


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
    with pytest.warns(
        td.InternalEnergyWarning, match=r"line 2: N2\+ .* translation only.*internal="
    ):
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
        ({"collisions": COLLISIONS.replace("0.81", "2.6")}, "line 5: omega must be"),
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


def in_cgs(text):
    return re.sub(r"E-(2\d)", lambda m: f"E-{int(m[1]) - 3}", text).replace("e-10", "e-8")


def test_cgs_files_are_converted(read):
    electron = "e 5.5e-4 9.11E-28 0 0 0 0 0 1 -1\n", "e 7e-11 0.5 273 1\n"
    species, collisions = in_cgs(SPECIES) + electron[0], in_cgs(COLLISIONS) + electron[1]
    torch.testing.assert_close(
        numbers(read(species, collisions)), numbers(read()), rtol=1e-12, atol=0
    )
    assert read(species, collisions, "e")["e"].diameter == pytest.approx(7e-13, abs=0)
    with pytest.raises(ValueError, match=r"the mass .* cgs units, but .* the diameter .* SI"):
        read(species=in_cgs(SPECIES))
    with pytest.raises(ValueError, match=r"the diameter .* cgs units, but .* the mass .* SI"):
        read(collisions=in_cgs(COLLISIONS))


@pytest.mark.parametrize("weight", ["0.040", "0", "1"])
def test_another_molecular_weight_is_no_sign_of_cgs(weight, read):
    assert numbers(read(SPECIES.replace("40.00", weight))) == numbers(read())


@pytest.mark.parametrize("line", ["Ar 3He", "3He Ar"])
def test_an_isotope_in_a_cross_line(line, read, tmp_path):
    species = SPECIES + "3He 3.016 5.01E-27 0 0 0 0 0 1 0\n"
    collisions = COLLISIONS + f"3He 2.3e-10 0.66 273 1.26\n{line} 3e-10 0.7 273 1.5\n"
    assert numbers(read(species, collisions)) == numbers(read())
    gas = read(species, collisions, ["Ar", "3He"])
    assert gas.pair("Ar", "3He")["diameter"] == 3e-10
    td.write_sparta(gas, tmp_path / "out.vss")
    assert "\n3He Ar 3e-10" in (tmp_path / "out.vss").read_text()


def test_duplicates_among_other_species_do_no_harm(read):
    collisions = COLLISIONS + "He 2e-10 0.7 273 1\nHe Ar 2e-10 0.7 273 1\nAr He 3e-10 0.7 273 1\n"
    assert numbers(read(SPECIES + "He 3 5E-27 0 0 0 0 0 1 0", collisions)) == numbers(read())


@pytest.mark.parametrize("name", ["N2(v)", "Ar*", "CO₂", "a" * 16, "air", "1e5", "a b", "", "A\n"])
def test_a_name_that_sparta_rejects_is_not_written(name, tmp_path):
    with pytest.raises(ValueError, match="cannot read the species name"):
        td.write_sparta(td.VSS(6.63e-26, 4e-10, 0.8), tmp_path / "one.vss", name=name)
    assert not list(tmp_path.iterdir())


def test_a_table_is_not_written(tmp_path):
    table = td.TabulatedKernel([1.0, 1e4], [1e-19, 1e-19])
    gas = td.Mixture(dict(zip("AB", noble_gases("He", "Ar"), strict=True)), {("A", "B"): table})
    for kernel in (gas, table):
        with pytest.raises(ValueError, match="tabulated law"):
            td.write_sparta(kernel, tmp_path / "out.vss", name="A")


MOLECULES = {
    "species": """N2+ 28 4.65e-26 2 0.2 2 0.02 3371 1 1
CO2 44 7.31e-26 3 0.3 8 0.5 959 2 0
Ar 40 6.63e-26 0 0 0 0 0 1 0
""",
    "collisions": """N2+ 4.1e-10 1.045 273 1.3 18.1 91.5 9.1 220
CO2 5.6e-10 0.8 273 1.0 15 80 25 178
Ar 4.1e-10 0.81 273 1.4
Ar CO2 5e-10 0.7 273 1.2
""",
    "names": ["N2+", "CO2", "Ar"],
}
LADDERS = "# Stretch, stretch, bend\nCO2 4 1918.6 0.05 1 3382 0.05 1 959 0.05 2\n"


@pytest.fixture
def read_molecules(read, tmp_path):
    def read_molecules(internal="constant", ladders=LADDERS, replace=("", ""), **options):
        path = tmp_path / "gas.vib"
        path.write_text((ladders or "").replace(*replace))
        texts = {name: MOLECULES[name].replace(*replace) for name in ("species", "collisions")}
        options["vibration_file"] = path if ladders else None
        return read(**MOLECULES | texts, internal=internal, **options)

    return read_molecules


def test_constant_and_variable_modes(read_molecules):
    ion, dioxide, argon = read_molecules()
    assert (ion.omega, ion.rotation.probability, ion.vibration.probability) == (1.045, 0.2, 0.02)
    assert (ion.vibration.temperature, type(argon)) == ((3371,), td.VSS)
    assert (dioxide.rotation.freedom, dioxide.vibration.probability) == (3, 0.05)
    assert dioxide.vibration.temperature == (1918.6, 3382, 959, 959)

    ion = read_molecules("variable")["N2+"]
    parker, millikan = ion.rotation.probability, ion.vibration.probability
    assert (parker.z_inf, parker.t_star, millikan.c1, millikan.c2) == (18.1, 91.5, 9.1, 220)

    smooth = read_molecules(ladders=None, discrete=False)["CO2"].vibration
    assert (smooth.freedom, smooth.probability, smooth.discrete) == (8, 0.5, False)
    with pytest.warns(td.InternalEnergyWarning, match=r"the first, 0.05, holds for all"):
        read_molecules(replace=("959 0.05", "959 0.1"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"internal": True}, "internal must be one of"),
        ({"internal": None}, "need internal="),
        ({"ladders": None}, "line 2: CO2 has 4 vibrational modes.*vibration_file="),
        ({"ladders": "H2O 1 2 0.1 1"}, "gas.vib: there is no line for the species 'CO2'"),
        ({"replace": ("0.05 2", "0.05 1")}, "gas.vib, line 2: N is 4, and the degeneracies"),
        ({"replace": ("0.05 2", "0.05")}, "gas.vib, line 2: found 9 of 10 columns"),
        ({"replace": ("0.05 2", "0.05 2 7")}, "gas.vib, line 2: found 11 of 13 columns"),
        ({"replace": ("3 0.3 8", "3 0.3 6")}, "N must be 3"),
        ({"replace": ("3 0.3 8", "1 0.3 8")}, "line 2: the rotational dof is 1"),
        ({"replace": ("3 0.3 8", "3 0.3 7")}, "line 2: the vibrational dof is 7"),
        ({"replace": ("3 0.3 8", "3 5 8")}, "line 2: probability .* not the collision number"),
        ({"replace": ("3371", "0")}, "line 1: temperature must be"),
        ({"replace": ("1.045", "1.5")}, "gas.vss, line 1: omega .* below 1.5"),
        ({"internal": "variable", "replace": (" 25 178", "")}, "line 2: found 6 of 8 columns"),
        ({"internal": "variable", "replace": ("18.1", "0")}, "gas.vss, line 1: z_inf must be"),
    ],
)
def test_what_is_wrong_with_molecules_is_named(change, message, read_molecules):
    with pytest.raises(ValueError, match=message):
        read_molecules(**change)


@pytest.mark.parametrize("internal", ["constant", "variable"])
@pytest.mark.parametrize("discrete", [True, False])
def test_molecules_are_written_and_read_back(internal, discrete, read_molecules, tmp_path):
    gas = read_molecules(internal, discrete=discrete)
    gas["CO2"].vibration.learn("probability" if internal == "constant" else "c2")
    next(gas.parameters()).data += 0.1
    species, collisions, ladders = (tmp_path / f"out.{end}" for end in ("species", "vss", "vib"))
    td.write_sparta(gas, collisions, species, vibration_file=ladders)
    options = {"vibration_file": ladders, "discrete": discrete}
    back = td.read_sparta(species, collisions, gas.names, internal, **options)
    assert repr(back) == repr(gas)
    assert [line.split()[-2:] for line in species.read_text().splitlines()[1:3]] == [
        ["1.0", "1.0"],
        ["2.0", "0.0"],
    ]
    assert f"relax {internal}" in collisions.read_text()


@pytest.mark.parametrize(
    ("rotation", "vibration", "files", "message"),
    [
        (0.2, ([3371], 0.1), 1, "species file"),
        (0.2, ([959, 959], 0.1), 2, "vibration_file="),
        (0.2, ([959] * 5, 0.1), 2, "SPARTA takes 4"),
        (td.Parker(18.1, 91.5), ([3371], 0.1), 2, "cannot mix"),
        (torch.sigmoid, ([3371], 0.1), 2, "function as its probability"),
    ],
)
def test_what_sparta_cannot_hold_is_not_written(rotation, vibration, files, message, tmp_path):
    modes = {"rotation": td.Rotation(rotation), "vibration": td.Vibration(*vibration)}
    paths = [tmp_path / "out.vss", tmp_path / "out.species"][:files]
    with pytest.raises(ValueError, match=message):
        td.write_sparta(td.Molecule(4.65e-26, 4e-10, 0.74, **modes), *paths, name="X")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "line",
    [
        "CO2 3 1918.6 0.05 1 3382 0.05 1 959 0.05 2",
        "CO2 4 1918.6 0.05 1 3382 0.05 1 959 0.05 2",
        "CO2 4 1918.6 0.05 1 3382 0.05 1 959 0.05 1 959 0.05 1",
    ],
)
def test_each_form_of_a_degenerate_mode_is_read_and_one_is_written(line, read_molecules, tmp_path):
    gas = read_molecules(ladders=line)
    assert gas["CO2"].vibration.temperature == (1918.6, 3382, 959, 959)
    td.write_sparta(gas, tmp_path / "a.vss", tmp_path / "a.species", vibration_file=tmp_path / "a")
    assert (tmp_path / "a").read_text().splitlines()[1:] == [
        "CO2 4 1918.6 0.05 1 3382.0 0.05 1 959.0 0.05 1 959.0 0.05 1"
    ]


def test_a_degeneracy_that_the_species_file_has_no_room_for(read_molecules):
    with pytest.warns(td.InternalEnergyWarning, match="each mode counts once.* write 8 dof"):
        gas = read_molecules(ladders=LADDERS.replace("2 4", "2 3"), replace=("0.3 8", "0.3 6"))
    assert gas["CO2"].vibration.temperature == (1918.6, 3382, 959)


@pytest.mark.parametrize("loaded", ["3He", "4He", "Ar"])
def test_sparta_finds_each_species_own_numbers_when_it_is_loaded_alone(loaded, tmp_path):
    diameters = {"3He": 2e-10, "Ar": 4e-10, "4He": 3e-10}
    cross = {pair: {"omega": 0.7} for pair in itertools.combinations(diameters, 2)}
    gas = td.Mixture({name: td.VSS(1e-26, d, 0.6) for name, d in diameters.items()}, cross)
    td.write_sparta(gas, tmp_path / "out.vss")
    lines = [line.split() for line in (tmp_path / "out.vss").read_text().splitlines()]
    # SPARTA keeps the last of the species' lines whose second word begins as a number.
    read = [words[1] for words in lines if words[0] == loaded and words[1][0].isdigit()]
    assert read[-1] == repr(diameters[loaded])
