"""Checks of the options that both engines take."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from . import checks
from .functions import is_recomputing


def observers_of(on_step: Any) -> tuple[Callable[[Any], object], ...]:
    """A run that is recomputed was observed already, so it gets an observer that does nothing."""
    observers = () if on_step is None else on_step if isinstance(on_step, Sequence) else (on_step,)
    if not all(map(callable, observers)):
        raise TypeError(f"on_step must be a function or a list of functions, got {on_step!r}.")
    return (lambda _: None,) if observers and is_recomputing() else tuple(observers)


def step_numbers(steps: Any, save_at: Any) -> tuple[int, tuple[int, ...]]:
    """The number of steps, and the steps whose states are returned."""
    steps = checks.whole_number("steps", steps, least=0)
    if save_at is None:
        return steps, (steps,)
    if not isinstance(save_at, Iterable) or getattr(save_at, "ndim", 1) == 0:
        raise TypeError(
            f"save_at must be a list of step numbers, got {save_at!r}. Use [{save_at}]."
        )
    numbers = tuple(checks.whole_number("Each entry of save_at", step) for step in save_at)
    if not numbers or not all(0 <= step <= steps for step in numbers):
        raise ValueError(
            f"save_at must list one or more step numbers from 0 to steps={steps}, got "
            f"{[step for step in numbers if not 0 <= step <= steps][:5]}."
        )
    return steps, numbers
