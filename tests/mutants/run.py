"""Check that tests can fail: remove one term at a time from a copy of the package, and run them."""

import argparse
import contextlib
import io
import multiprocessing
import os
import shutil
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pytest
from catalogue import MUTANTS, PACKAGE, TESTS
from torch.autograd.gradcheck import GradcheckError

PASSES, FAILS = "passes", "fails"
CHECKS = AssertionError, pytest.fail.Exception, GradcheckError


class Outcomes:
    """A pytest plugin. A test fails only by its own check, since a crash would prove nothing."""

    def __init__(self, package):
        self.package, self.by_name = package, {}

    def pytest_runtest_makereport(self, item, call):
        name = item.nodeid.removeprefix("tests/")
        if call.excinfo is None:
            self.by_name.setdefault(name, PASSES)
            return
        is_check = call.excinfo.errisinstance(CHECKS)
        in_package = Path(call.excinfo.traceback[-1].path).is_relative_to(self.package)
        crash = f"raises {call.excinfo.value!r:.200}"
        self.by_name[name] = FAILS if is_check and not in_package else crash


def run_tests(names, mutant=None):
    """In a process that has not imported the package yet. Returns what each test does."""
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copytree(PACKAGE, Path(folder, PACKAGE.name))  # with its compiled code
        if mutant:
            (copy / mutant.file).write_text(mutant.source(), encoding="utf-8")
        sys.path.insert(0, folder)
        import torch_dsmc

        assert Path(torch_dsmc.__file__).parent == copy
        outcomes = Outcomes(copy)
        with contextlib.redirect_stdout(io.StringIO()):
            options = ["--tb=no", "-p", "no:cacheprovider"]
            pytest.main([*options, *(str(TESTS / name) for name in names)], plugins=[outcomes])
    return {name: outcomes.by_name.get(name, "was not found") for name in names}


def report(title, outcomes, wanted):
    """Returns whether every test did as wanted."""
    wrong = {name: outcome for name, outcome in outcomes.items() if outcome != wanted}
    print(f"{'WRONG' if wrong else 'ok':6}{title}", flush=True)
    for name, outcome in wrong.items():
        print(f"        {name} {outcome}", flush=True)
    return not wrong


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="the beginnings of mutants' names; by default, all")
    parser.add_argument("--jobs", type=int, default=2, help="processes")
    args = parser.parse_args()
    chosen = [one for one in MUTANTS if one.name.startswith(tuple(args.only or [""]))]
    if not chosen:
        parser.error(f"there is no such mutant among {', '.join(one.name for one in MUTANTS)}")

    # Each run is forked from a server that has already imported the slow libraries.
    os.environ["OMP_NUM_THREADS"] = "1"
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch", "numba", "scipy.stats"])
    with ProcessPoolExecutor(args.jobs, context, max_tasks_per_child=1) as pool:
        control = pool.submit(run_tests, sorted({name for one in chosen for name in one.fails}))
        runs = [pool.submit(run_tests, one.fails, one) for one in chosen]
        is_sound = report("the tests pass on the package as it is", control.result(), PASSES)
        caught = [
            report(one.name, run.result(), FAILS) for one, run in zip(chosen, runs, strict=True)
        ]
    print(f"{sum(caught)} of {len(caught)} mutants failed their tests.")
    sys.exit(not (is_sound and all(caught)))


if __name__ == "__main__":
    main()
