"""Measure speed and memory, and print Markdown tables. Run it with nothing else running."""

import argparse
import os
import platform
import warnings
from collections.abc import Callable
from pathlib import Path

import device
import flows
import numba
import rules
import standard
import torch
import workloads

import torch_dsmc as td

SECTIONS: dict[str, Callable[[argparse.Namespace], None]] = {
    "standard": lambda args: standard.report(args.sparta, args.rounds),
    "workloads": lambda args: workloads.report_workloads(args.rounds),
    "rules": lambda args: rules.report(args.rounds),
    "scaling": lambda args: workloads.report_scaling(args.huge),
    "precision": lambda args: workloads.report_cost_of_precision(runs=4 * args.rounds),
    "device": lambda args: device.report(args.rounds),
    "flows": lambda args: flows.report(flows.Settings(args.sparta, args.huge)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--sparta", type=Path, help="a serial SPARTA binary to compare with")
    parser.add_argument("--huge", action="store_true", help="add 1e8 particles (needs 8 GB)")
    parser.add_argument("--rounds", type=int, default=7, help="turns to take the medians over")
    args = parser.parse_args()
    if args.sparta and not os.access(args.sparta, os.X_OK):
        parser.error(f"--sparta {args.sparta} is not an executable file")
    for name in set(args.sections) - SECTIONS.keys():
        parser.error(f"there is no section {name!r}; choose from {', '.join(SECTIONS)}")

    # Among 1e7 particles, a pair now and then passes the standard case's limit.
    warnings.simplefilter("ignore", td.MajorantWarning)
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, "
        f"torch {torch.__version__}, Numba {numba.__version__}"
    )
    for name in args.sections or SECTIONS:
        torch.manual_seed(0)
        SECTIONS[name](args)


if __name__ == "__main__":
    main()
