"""The mutants that the TOML files in this folder list. Each removes one term from the package."""

import tomllib
from pathlib import Path
from typing import NamedTuple

TESTS = Path(__file__).parents[1]
PACKAGE = TESTS.parent / "torch_dsmc"


class Mutant(NamedTuple):
    name: str
    file: str  # in the package
    old: str
    new: str
    fails: list[str]  # each of these tests, named from tests/

    def source(self):
        """Of its file, with the term removed."""
        text = (PACKAGE / self.file).read_text(encoding="utf-8")
        if (count := text.count(self.old)) != 1:
            raise ValueError(
                f"The mutant {self.name} replaces {self.old!r}, which occurs {count} times in "
                f"{self.file}. Update it in tests/mutants, and check it with "
                f"make mutants ONLY={self.name}"
            )
        return text.replace(self.old, self.new)


MUTANTS = [
    Mutant(f"{path.stem}.{name}", **entry)
    for path in sorted(Path(__file__).parent.glob("*.toml"))
    for name, entry in tomllib.loads(path.read_text(encoding="utf-8")).items()
]
