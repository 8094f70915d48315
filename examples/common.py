"""What the examples share: their common flags, and where their output goes."""

import argparse
import sys
import time
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

matplotlib.use("Agg")


def parser_for(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="a rough run of a few seconds")
    parser.add_argument("--out", type=Path, help="the output folder (default: a new one in logs/)")
    parser.add_argument("--seed", type=int, default=0)
    return parser


def column(text: str) -> str | int:
    """A table's column as it is typed: a title, or a place."""
    return int(text) if text.isdecimal() else text


def output_folder(args: argparse.Namespace, name: str) -> Path:
    folder = args.out or Path("logs") / f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=110)
    print(f"Wrote {path}")


def say_how_to_open_tensorboard(folder: Path) -> None:
    folder = folder.parent if folder.parent == Path("logs") else folder
    command = Path(sys.executable).with_name("tensorboard")
    if command.is_relative_to(Path.cwd()):
        command = command.relative_to(Path.cwd())
    print(f"To see the log, run `{command} --logdir {folder}` and open http://localhost:6006")
