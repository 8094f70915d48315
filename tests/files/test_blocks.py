"""SPARTA's logs and dumps, and LXCat's downloads, with made-up numbers."""

import math

import pytest
import torch

import torch_dsmc as td

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def file(tmp_path):
    def file(text):
        (tmp_path / "file").write_text(text)
        return tmp_path / "file"

    return file


def log(*runs):
    """Each run is its lines, joined by a slash."""
    text = "SPARTA (24 Sep 2025)\ncreate_box 0 1 0 1 0 1\ntimestep 1e-6\n"
    for run in runs:
        text += run.replace("/", "\n") + "\nLoop time of 0.1 on 1 procs for 2 steps\n\n"
        text += "Move | 0.1 | 0.2\nParticles: 9 ave 9 max 9 min\nHistogram: 1 0 0\nrun 3\n"
    return text


FIRST = "Step CPU T/0 0 300/10 0.1 310"
OPTIONS = {"time": "Step", "temperature": "T", "time_unit": 1.0}


@pytest.mark.parametrize(
    "runs",
    [
        [FIRST, "Step CPU T/10 0 310/20 0.1 320"],
        [FIRST, "Step T Np CPU/10 310 9 0/20 320 9 0.1"],
        [FIRST, "Step T/10 310", "T Step/310 10/320 20"],
        [FIRST, "Step CPU T/20 0 320"],
        ["Step CPU Np/0 0 9/50 1 9", FIRST, "Step T/10 310/20 320"],
    ],
)
def test_the_runs_of_a_log_are_joined_by_title(runs, file):
    for text in (log(*runs), log(*runs).rpartition("Loop")[0]):  # It may still be running.
        curve = td.read_curve(file(text), **OPTIONS)
        assert curve.time.tolist() == [0, 10, 20]
        assert curve.temperature.flatten().tolist() == [300, 310, 320]


def test_a_log_whose_steps_restart(file):
    path = file(log(FIRST, "Step CPU T/0 0 400/20 0.1 420/40 0.2 440"))
    assert td.read_columns(path, [0, 2]).tolist() == [[0, 10, 0, 20, 40], [300, 310, 400, 420, 440]]
    with pytest.raises(ValueError, match=r"line 14: the time 0 .*block="):
        td.read_curve(path, **OPTIONS)
    assert td.read_curve(path, **OPTIONS, block=-1).temperature.flatten().tolist() == [
        400,
        420,
        440,
    ]


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ("Step CPU Np/10 0 9/20 0.1 9", "line 13: this run has no column 'T'"),
        ("timestep 2e-6/Step T/10 310/20 320", "line 14: this run has another time step"),
    ],
)
def test_runs_that_cannot_be_joined(second, message, file):
    path = file(log(FIRST, second))
    with pytest.raises(ValueError, match=message):
        td.read_curve(path, **OPTIONS)
    assert td.read_curve(path, **OPTIONS, block=0).time.tolist() == [0, 10]


def snapshot(step, *rows):
    head = (
        f"ITEM: TIMESTEP\n{step}\nITEM: NUMBER OF CELLS\n{len(rows)}\nITEM: BOX BOUNDS oo rr pp\n"
    )
    return head + "0 1\n0 1\n-0.5 0.5\nITEM: CELLS id xc f_1[1] \n" + " \n".join([*rows, ""])


def test_a_dump(file):
    first, last = snapshot(0, "1 0.25 0", "2 0.75 0"), snapshot(500, "1 0.25 3e19", "2 0.75 4e19")
    expected = [[0.25, 0.75], [3e19, 4e19]]
    for columns in (["xc", "f_1[1]"], [1, -1]):
        assert td.read_columns(file(last), columns).tolist() == expected
        for block in (1, -1, "500", "timestep 500"):
            assert td.read_columns(file(first + last), columns, block=block).tolist() == expected
    assert td.read_columns(file(first + last), [2], block="timestep 0").tolist() == [[0, 0]]
    assert td.read_columns(file(snapshot(0, "1 0.5 7")), [2]).tolist() == [[7]]
    with pytest.raises(ValueError, match=r"block=None.*\n  0: timestep 0\n  1: timestep 500"):
        td.read_columns(file(first + last), [1])
    with pytest.raises(ValueError, match=r"has 1 rows.* cut off"):
        td.read_columns(file(last.partition("2 0.75")[0]), [1])
    with pytest.raises(ValueError, match="has no block 0"):
        td.read_columns(file("1,2\n3,4\n"), [1], block=0)


def process(head, species, name, rows, numbers="complete set"):
    dashes = "-" * 29
    return (
        f"{head}\nSPECIES: {species}\nPROCESS: {name}\nPARAM.:  {numbers}\nCOMMENT: 1, 2 and 3\n"
        f"COLUMNS: Energy (eV) | Cross section (m2)\n{dashes}\n{rows}\n{dashes}\n\n"
    )


PREAMBLE = "LXCat\nMade on 1 Jan 2020.\n\nA block begins with ELASTIC or so.\n-----\n1st line\n\n"
ELASTIC = process(
    "ELASTIC\nAr\n 1.36e-5", "e / Ar", "E + Ar -> E + Ar, Elastic", "0\t6e-20\n1\t2e-20"
)
EXCITATION = process(
    "EXCITATION\nAr -> Ar*\n 11.5", "e / Ar", "E + Ar -> E + Ar*, Excitation", "11.5 0\n20 1e-21"
)
IONS = "".join(
    process("", "Ar^+ / Ar", f"Ar+ + Ar -> , {name}", rows, "Mi = 39.948, Mi/M = 1, complete set")
    for name, rows in [("Backscat", "0 4e-19\n1e3 4e-19"), ("Isotropic", "0 3e-19\n5 3e-19")]
)
DOWNLOAD = (
    f"{PREAMBLE}DATABASE: First database\n{'*' * 40}\n\n{ELASTIC}{EXCITATION}"
    f"DATABASE: Second database\n\n{ELASTIC.replace('e-20', 'e-19')}{IONS}{'x' * 40}\n"
)


def test_a_process_of_electrons(file):
    path = file(DOWNLOAD)
    table = td.read_lxcat(path, "elastic first")
    assert table.cross_section.tolist() == [6e-20, 2e-20]
    assert table.speed.tolist() == pytest.approx([0, 5.931e5], rel=1e-4)  # of an electron at 1 eV
    assert td.read_lxcat(path, "Elastic, second").cross_section[0] == 6e-19
    assert td.read_columns(path, [0, 1], block="excit").tolist() == [[11.5, 20], [0, 1e-21]]
    with pytest.warns(td.InternalEnergyWarning, match="Excitation.* is inelastic"):
        assert td.read_lxcat(path, "E + Ar -> E + Ar*, Excitation").cross_section[1] == 1e-21
    species = {"e": td.VSS(9.109e-31, 1e-15, 0.5), "Ar": td.VSS(6.63e-26, 4e-10, 0.8)}
    assert td.Mixture(species, {("e", "Ar"): table})["e", "Ar"] is table


def test_a_bare_block_with_a_jump(file):
    path = file("ELASTIC\nAr\n1.36e-5\n-----\n0 1e-20\n1 1e-20\n1 3e-20\n4 3e-20\n-----\n")
    for table in (td.read_lxcat(path), td.read_lxcat(path, "Ar", mass=2 * 9.1094e-31)):
        assert table.cross_section.tolist() == [1e-20, 1e-20, 3e-20, 3e-20]
        assert (table.speed / 5.931e5).tolist() == pytest.approx([0, 1, 1, 2], rel=1e-4)


@pytest.mark.parametrize(
    ("names", "transfer"),
    [("isotropic", 3e-19), ("backscat", 8e-19), (["isotropic", "backscat"], 11e-19)],
)
def test_ions_lose_their_momentum_at_the_right_rate(names, transfer, file):
    """A beam on a gas at rest. Backward scattering transfers twice the momentum of isotropic."""
    table = td.read_lxcat(file(DOWNLOAD), names)
    idle = td.VSS(6.634e-26, 1e-16, 0.5)
    gas = td.Mixture({"Ar+": idle, "Ar": idle}, {("Ar+", "Ar"): table})
    count, speed, density, dt = 400_000, 2000.0, 1e20, 2e-6
    species = torch.arange(count) % 2
    v0 = torch.zeros(count, 3)
    v0[species == 0, 0] = speed
    v = td.dsmc(v0, gas, species=species, density=density, dt=dt, steps=1, backend="torch")
    lost = 1 - v[species == 0, 0] / speed
    expected = density / 2 * transfer * speed * dt / 2
    error = lost.std() / math.sqrt(len(lost))
    assert abs(lost.mean() - expected) < 4 * error < 0.1 * expected


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        (DOWNLOAD, None, "5 of its 5 tables fit"),
        (DOWNLOAD, "elastic", r"2 of .*\n  0: .*; First database\n  2: .*; Second database$"),
        (DOWNLOAD, "attachment", r"none of (?s:.*)4: Ar\+ \+ Ar -> , Isotropic"),
        (DOWNLOAD, [0, "backscat"], "processes of one pair"),
        (DOWNLOAD, [0, "elastic first"], "different processes"),
        (ELASTIC.replace("m2", "cm2"), 0, "not an energy in eV and a cross-section in m2"),
        (ELASTIC.replace("0\t6", "2\t6"), 0, "line 11: .*Energies must rise"),
        (ELASTIC.rstrip("-\n"), 0, "cut off"),
        (IONS.replace("Mi = 39.948,", ""), 0, "reduced_mass="),
        ("0 1e-20\n1 2e-20\n", 0, "found no process"),
    ],
)
def test_what_is_wrong_with_a_download_is_named(text, name, message, file):
    with pytest.raises(ValueError, match=message):
        td.read_lxcat(file(text), name)
