"""Refuse a run that cannot fit in memory, and keep small results within a bound."""

from pathlib import Path
from typing import Any

import torch

# Looking costs more than a small run does.
WORTH_CHECKING = 64 * 2**20


class Recent:
    """A bounded cache. It starts anew when it is full, which needs no lock."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._values: dict[Any, Any] = {}

    def get(self, key: Any) -> Any:
        return self._values.get(key)

    def put(self, key: Any, value: Any) -> Any:
        if len(self._values) >= self._most:
            self._values = {}
        self._values[key] = value
        return value


def require(needed: float, device: torch.device, what: str, remedy: str, held: float = 0) -> None:
    """Raise unless `needed` bytes fit, of which `held` are allocated already."""
    if needed < WORTH_CHECKING:
        return
    free = available(device) + held
    if needed > free:
        raise ValueError(
            f"{what} would take about {needed / 1e9:.3g} GB of memory, and {free / 1e9:.3g} GB is "
            f"available. {remedy}"
        )


def available(device: torch.device) -> float:
    """Free bytes, or infinity where that cannot be known."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if device.type != "cpu":
        return float("inf")
    room = [
        (_field("/proc/meminfo", "MemAvailable:") + _field("/proc/meminfo", "SwapFree:")) * 1024,
        _field("/proc/self/limits", "Max address space") - _status("VmSize:"),
        _field("/proc/self/limits", "Max data size") - _status("VmData:"),
        _field("/sys/fs/cgroup/memory.max", "") - _status("RssAnon:"),
        _field("/sys/fs/cgroup/memory/memory.limit_in_bytes", "") - _status("RssAnon:"),
    ]
    return min(room)


def _status(name: str) -> float:
    kilobytes = _field("/proc/self/status", name)
    return 0.0 if kilobytes == float("inf") else kilobytes * 1024


def _field(path: str, name: str) -> float:
    """The number after `name`; infinity for "unlimited", "max", or a file that is not there."""
    try:
        line = next(line for line in Path(path).read_text().splitlines() if line.startswith(name))
        return float(line[len(name) :].split()[0])
    except (OSError, StopIteration, ValueError, IndexError):
        return float("inf")
