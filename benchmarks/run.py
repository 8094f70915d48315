"""Measure speed and memory, and print Markdown tables. Run it with nothing else running."""

import argparse
import os
import platform
import warnings
from pathlib import Path

import numba
import targets
import torch
import workloads

import torch_dsmc as td


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sparta", type=Path, help="a serial SPARTA binary to compare with")
    parser.add_argument("--huge", action="store_true", help="add 1e8 particles (needs 8 GB)")
    parser.add_argument("--rounds", type=int, default=9, help="turns to take the medians over")
    args = parser.parse_args()
    if args.sparta and not os.access(args.sparta, os.X_OK):
        parser.error(f"--sparta {args.sparta} is not an executable file")

    # Among 1e7 particles, a pair now and then passes the standard case's limit.
    warnings.simplefilter("ignore", td.MajorantWarning)
    torch.manual_seed(0)
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, "
        f"torch {torch.__version__}, Numba {numba.__version__}"
    )
    targets.report(args.sparta, args.rounds)
    workloads.report_workloads(args.rounds)
    workloads.report_scaling(args.huge)
    workloads.report_cost_of_precision(runs=4 * args.rounds)


if __name__ == "__main__":
    main()
