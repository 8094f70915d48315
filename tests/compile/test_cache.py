"""The cache on disk, tried on a toy package. Each `process` is a fork that has not imported it."""

import shutil
import textwrap

import pytest
from helpers import ROOT, linux_only, run_python

pytestmark = linux_only

TOY = {
    "constants": "GAIN = 2.0\nUNUSED = 1",
    "physics": """
        from . import constants

        def force(x):
            return constants.GAIN * x
    """,
    "loops": """
        from typing import NamedTuple
        from torch_dsmc._compile.jit import entry, share_formulas, stage
        from . import physics

        share_formulas(physics)

        class Pair(NamedTuple):
            first: float
            second: float

        @stage
        def push(x):
            return physics.force(x)

        @stage
        def first_of(pair):
            return pair.first

        @entry
        def run(x, pair):
            return push(x) + first_of(pair)
    """,
}

PRELUDE = """
    import multiprocessing, resource, sys
    from pathlib import Path
    import numba, numpy as np
    import torch_dsmc._compile.jit

    folder = Path(sys.argv[1])
    sys.path.insert(0, str(folder))
    sys.dont_write_bytecode = True
    numba.njit(lambda: 0)()  # Numba loads its library once, and not in each fork.

    def edit(module, old, new):
        path = folder / "toy" / f"{module}.py"
        path.write_text(path.read_text().replace(old, new))

    def run(x=1.0):
        '''The result, and the functions that had to be compiled.'''
        from toy import loops
        result = loops.run(x, loops.Pair(10.0, 20.0))
        functions = {"run": loops.run.__wrapped__, "push": loops.push, "first_of": loops.first_of}
        return result, {name for name, f in functions.items() if f.stats.cache_misses}

    def process(task=run):
        with multiprocessing.get_context("fork").Pool(1, initializer=globals().update,
                                                      initargs=({"task": task},)) as pool:
            return pool.apply(call_task)

    def call_task():
        return task()

    ALL = {"run", "push", "first_of"}
"""


@pytest.fixture
def script(tmp_path):
    (tmp_path / "toy").mkdir()
    for name, source in TOY.items():
        (tmp_path / "toy" / f"{name}.py").write_text(textwrap.dedent(source))
    return lambda code: run_python(
        textwrap.dedent(PRELUDE) + textwrap.dedent(code),
        tmp_path,
        NUMBA_CACHE_DIR=str(tmp_path / "cache"),
    )


def test_an_edit_compiles_only_what_depends_on_it(script):
    script("""
        assert process() == (12, ALL)
        edit("constants", "UNUSED = 1", "UNUSED = 2")
        edit("physics", "def force", "# A comment moves the lines.\\ndef force")
        assert process() == (12, set())
        edit("constants", "2.0", "3.0")
        assert process() == (13, {"run", "push"})
        edit("physics", "* x", "* x + 1")
        assert process() == (14, {"run", "push"})
        edit("loops", "first: float\\n    second", "second: float\\n    first")
        assert process() == (24, {"run", "first_of"})
    """)


def test_a_live_process_saves_nothing_under_the_name_of_other_source(script):
    script("""
        def update_after_the_import():
            import toy.physics
            edit("physics", "* x", "* x + 1")
            return run()

        def patch_between_two_compilations():
            from toy import constants, loops
            constants.GAIN = 5.0
            numba.njit(lambda x: loops.push(x))(1.0)
            constants.GAIN = 2.0
            return run()

        assert process(update_after_the_import)[0] == 12
        assert process(patch_between_two_compilations)[0] == 16
        assert process()[0] == 13
    """)


def test_a_full_disk_or_a_damaged_file_costs_one_compilation(script):
    script("""
        def on_a_full_disk():
            resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
            return run(np.float32(0.1))

        assert process() == (12, ALL)
        files = set((folder / "cache" / "torch_dsmc").iterdir())
        single = 10 + 2 * float(np.float32(0.1))
        assert process(on_a_full_disk) == (single, {"run", "push"})
        assert set((folder / "cache" / "torch_dsmc").iterdir()) == files
        assert process(lambda: run(np.float32(0.1))) == (single, {"run", "push"})

        for file in files:
            content = file.read_bytes()
            file.write_bytes(content[:500] + bytes(500) + content[1000:])
        assert process() == (12, ALL)
        assert process() == (12, set())
    """)


def test_an_install_with_no_writable_folder(tmp_path):
    """A file in the place of each cache folder stops even root from writing there."""
    package = tmp_path / "torch_dsmc"
    shutil.copytree(ROOT / "torch_dsmc", package, ignore=shutil.ignore_patterns("__pycache__"))
    blocked = package / "_compile" / "__pycache__"
    blocked.touch()
    code = """
        import os, sys; sys.path.insert(0, sys.argv[1])
        from pathlib import Path
        import torch_dsmc
        from torch_dsmc._compile.jit import entry
        assert torch_dsmc.__file__.startswith(sys.argv[1])

        for home in sys.argv[2], sys.argv[1]:
            os.environ["XDG_CACHE_HOME"] = home
            print(entry(lambda x: x + 1)(1), len(list(Path(sys.argv[1]).rglob("*.nbc"))))
    """
    assert run_python(code, tmp_path, blocked, NUMBA_CACHE_DIR="") == "2 0\n2 1\n"
