"""A gas from SPARTA's parameter files."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from .._kernels.mixture import Key, Mixture
from .._kernels.modes import MillikanWhite, Parker, Rotation, Vibration
from .._kernels.molecule import Molecule
from .._kernels.vss import PAIR_RANGES, VSS
from .._support.checks import one_of
from .._support.warnings import InternalEnergyWarning
from .sparta_lines import (
    ATOMIC_MASS,
    COLLISION_COLUMNS,
    SPECIES_COLUMNS,
    VARIABLE_COLUMNS,
    Lines,
    Row,
    read_collisions,
    read_species,
    read_vibrations,
)
from .text import FilePath

_ELECTRON_GRAMS = 9.109e-28
# Neutral molecules of up to 1000 u are 2e-10 to 2e-9 m wide. So this tells m from cm.
_BETWEEN_UNITS = 6e-9


def read_sparta(
    species_file: FilePath,
    collision_file: FilePath,
    names: str | Sequence[str],
    internal: str | None = None,
    *,
    vibration_file: FilePath | None = None,
    discrete: bool = True,
) -> Mixture:
    """The named species as a `Mixture`, in the order of `names`. Files in cgs are converted to SI.

    Args:
        species_file: Its third column, the mass, is the one used.
        collision_file: A .vss, .vhs or .hs file, with or without cross-species lines.
        names: One ID or several. With one, `dsmc` needs no `species=`.
        internal: As SPARTA's `relax`. With "constant", a species that rotates or vibrates becomes a
            `Molecule` with the species file's probabilities. With "variable", they are `Parker` and
            `MillikanWhite`, from the collision file. None reads translation only.
        vibration_file: SPARTA's `vibfile`, which several discrete modes need.
        discrete: Whether vibration has levels, as with SPARTA's `collide_modify vibrate discrete`.
    """
    wanted = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not wanted or not all(isinstance(n, str) for n in wanted) or len(set(wanted)) < len(wanted):
        raise ValueError(f"names must list one or more different species IDs, got {names!r}.")
    if internal is not None:
        one_of("internal", internal, ("constant", "variable"))
    elif vibration_file is not None or not discrete:
        raise ValueError('vibration_file and discrete need internal="constant" or "variable".')
    species, collisions = read_species(species_file), read_collisions(collision_file)
    vibrations = None if vibration_file is None else read_vibrations(vibration_file)
    rows = {name: species.row((name,), SPECIES_COLUMNS) for name in wanted}
    own = {name: collisions.row((name,), COLLISION_COLUMNS) for name in wanted}
    per_kg, per_metre = (1000, 100) if _are_cgs(rows, own) else (1, 1)

    gases = {}
    for name, row in rows.items():
        mass = row.values["mass"] / per_kg
        numbers = _pair_numbers(own[name], per_metre, is_cross=False)
        has_modes = row.values["rotational dof"] or row.values["vibrational dof"]
        if has_modes and internal:
            forms = None
            if internal == "variable":
                forms = collisions.row((name,), VARIABLE_COLUMNS, 'Or pass internal="constant".')
            rotation = _rotation(row, forms)
            vibration = _vibration(name, row, forms, vibrations, discrete)
            with _blame(own[name]):
                gas: VSS = Molecule(mass, **numbers, rotation=rotation, vibration=vibration)
        else:
            gas = VSS(mass, **numbers)
        if has_modes and not internal:
            warnings.warn(
                f"{row.where}: {name} has rotational or vibrational modes, but is read with "
                'translation only, and will behave as a monatomic gas. Pass internal="constant" or '
                '"variable", and run it with Flow.',
                InternalEnergyWarning,
                stacklevel=2,
            )
        gas.__dict__["_sparta_columns"] = row.values  # for write_sparta: the charge, for one
        gases[name] = gas
    pairs = [ids for ids in collisions.fields if len(ids) == 2 and set(ids) <= gases.keys()]
    cross: dict[tuple[Key, Key], dict[str, float]] = {
        (s, t): _pair_numbers(collisions.row((s, t), COLLISION_COLUMNS), per_metre, is_cross=True)
        for s, t in pairs
    }
    _refuse_misspelt_pairs(collisions, wanted)
    return Mixture(gases, cross)


def _are_cgs(species: dict[str, Row], collisions: dict[str, Row]) -> bool:
    """The molecular weight tells the unit of the mass, and the diameters must agree."""
    verdicts: dict[bool, str] = {}
    for name, row in species.items():
        weight, mass = row.values["molecular weight"], row.values["mass"]
        if abs(mass / _ELECTRON_GRAMS - 1) < 0.1:
            in_grams = True
        elif weight > 0.9 and 0.2 < (ratio := mass / (weight * ATOMIC_MASS)) < 5000:
            in_grams = ratio > 200
        else:
            continue  # A placeholder, or kg/mol. SPARTA itself makes no use of it.
        verdicts.setdefault(in_grams, f"{row.where}: the mass {mass:g}")
        if 0.9 < weight < 1000 and not row.values["charge"]:
            where, diameter = collisions[name].where, collisions[name].values["diameter"]
            if diameter > 0:
                verdicts.setdefault(
                    diameter > _BETWEEN_UNITS, f"{where}: the diameter {diameter:g}"
                )
    if len(verdicts) == 2:
        raise ValueError(
            f"{verdicts[True]} is in cgs units, but {verdicts[False]} is in SI, going by the "
            "molecular weights. Write both files in kg and m, or both in g and cm."
        )
    return True in verdicts


def _pair_numbers(row: Row, per_metre: float, is_cross: bool) -> dict[str, float]:
    """In a cross-species line, a negative value asks for the mean."""
    numbers = row.values | {"diameter": row.values["diameter"] / per_metre}
    numbers = {name: value for name, value in numbers.items() if value >= 0 or not is_cross}
    for name, value in numbers.items():
        PAIR_RANGES[name].check(f"{row.where}: {name}", value)
    return numbers


@contextmanager
def _blame(row: Row) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{row.where}: {error}") from None


def _rotation(row: Row, forms: Row | None) -> Rotation | None:
    freedom = row.values["rotational dof"]
    if freedom not in (0, 2, 3):
        raise ValueError(f"{row.where}: the rotational dof is {freedom:g}. Write 0, 2 or 3.")
    if not freedom:
        return None
    with _blame(forms or row):
        if forms:
            return Rotation(Parker(forms.values["Zrotinf"], forms.values["T*"]), int(freedom))
        return Rotation(row.values["rotational relaxation"], int(freedom))


def _vibration(
    name: str, row: Row, forms: Row | None, vibrations: Lines | None, discrete: bool
) -> Vibration | None:
    freedom = row.values["vibrational dof"]
    if freedom not in range(0, 1000, 2):
        raise ValueError(
            f"{row.where}: the vibrational dof is {freedom:g}. Write 2 for each mode, or 0."
        )
    if not freedom:
        return None
    count = int(freedom) // 2
    needs_file = discrete and count > 1
    if vibrations and ((name,) in vibrations.fields or needs_file):
        row, ladders, probabilities = _ladders(name, vibrations, count)
    elif needs_file:
        raise ValueError(
            f"{row.where}: {name} has {count} vibrational modes, and this file holds one "
            "temperature. Pass SPARTA's vibfile as vibration_file=, or pass discrete=False."
        )
    else:
        temperature = row.values["vibrational temperature"]
        # Smooth vibration makes no use of it, so files may leave it at 0.
        ladders = [temperature if discrete else temperature or 1.0] * count
        probabilities = [row.values["vibrational relaxation"]]
    if len(set(probabilities)) > 1 and not forms:
        warnings.warn(
            f"{row.where}: the modes of {name} have different probabilities. As in SPARTA, the "
            f"first, {probabilities[0]:g}, holds for all. Make them equal to silence this.",
            InternalEnergyWarning,
            stacklevel=3,
        )
    with _blame(forms or row):
        form = MillikanWhite(forms.values["C1"], forms.values["C2"]) if forms else None
    with _blame(row):
        return Vibration(ladders, probabilities[0] if form is None else form, discrete=discrete)


def _ladders(name: str, vibrations: Lines, count: int) -> tuple[Row, list[float], list[float]]:
    """A line holds N, then a temperature, a probability and a degeneracy for each mode.

    By the version of SPARTA, N counts the listed modes or their ladders.
    """
    lines = vibrations.fields.get((name,), [])
    longest = max((len(fields) for _, fields in lines), default=0)
    modes = range(1, max((longest + 1) // 3, 1) + 1)
    columns = [f"{word} {k}" for k in modes for word in ("temperature", "relaxation", "degeneracy")]
    row = vibrations.row((name,), ["N", *columns])
    total, *triples = row.values.values()
    temperatures, probabilities, degeneracies = triples[::3], triples[1::3], triples[2::3]
    are_whole = all(each >= 1 and each % 1 == 0 for each in degeneracies)
    if are_whole and sum(degeneracies) == count and total in (count, len(degeneracies)):
        pairs = zip(temperatures, degeneracies, strict=True)
        return row, [each for each, times in pairs for _ in range(int(times))], probabilities
    if are_whole and total == len(degeneracies) == count:
        warnings.warn(
            f"{row.where}: the degeneracies add up to {sum(degeneracies):g}, but {name} has "
            f"{2 * count} vibrational dof. As in SPARTA up to 2025, each mode counts once. For the "
            f"degeneracies to count, write {2 * sum(degeneracies):g} dof in the species file.",
            InternalEnergyWarning,
            stacklevel=4,
        )
        return row, temperatures, probabilities
    raise ValueError(
        f"{row.where}: N is {total:g}, and the degeneracies are {degeneracies}. They must be "
        f"whole and add up to N, and N must be {count}: half of {name}'s vibrational dof."
    )


def _refuse_misspelt_pairs(collisions: Lines, wanted: list[str]) -> None:
    """SPARTA would skip "he Ar" and use the means, which the writer cannot have meant."""
    folded = {name.lower() for name in wanted}
    for ids, lines in collisions.fields.items():
        where, _ = lines[0]
        strangers = [n for n in ids if n not in wanted and (n,) not in collisions.fields]
        if strangers and all(name.lower() in folded for name in ids):
            raise ValueError(
                f"{where}: {strangers[0]!r} differs from a species only in letter case. "
                f"Spell it as in: {', '.join(wanted)}."
            )
