"""Modules whose physical numbers may be floats, tensors or parameters."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from .checks import Number, Range, values_of

BOLTZMANN = 1.380649e-23  # J/K, exact in the SI

# exp of a logarithm within these limits is positive and finite in float32.
LOG_LIMIT = 85.0


def on_host(value: Number) -> Tensor:
    """A number as a float64 CPU tensor, still differentiable. Constants are formed this way."""
    if isinstance(value, Tensor):
        return value.cpu().double()
    return torch.tensor(value, dtype=torch.float64, device="cpu")


def describe(value: Number) -> str:
    if isinstance(value, Tensor):
        values = values_of(value)
        if values.is_meta or values.numel() > 6:
            return f"tensor{list(values.shape)}"
        if values.ndim:
            return f"({', '.join(f'{x:g}' for x in values.flatten().tolist())})"
        value = values
    return f"{float(value):g}"


class Physical(nn.Module):
    """Holds the numbers named in `_ranges`.

    A float stays a plain attribute, a tensor becomes a buffer and a Parameter is registered.
    A positive number that is being learned is stored as the parameter `log_<name>`.
    """

    _ranges: ClassVar[dict[str, Range]] = {}

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self._ranges:
            super().__setattr__(name, value)
            return
        self._ranges[name].check(name, value)
        self._forget(name)
        if isinstance(value, nn.Parameter):
            self._parameters[name] = value
        elif isinstance(value, Tensor):
            self._buffers[name] = value
        else:
            self.__dict__[name] = float(value)

    def __getattr__(self, name: str) -> Any:
        logarithm = self.__dict__.get("_parameters", {}).get(f"log_{name}")
        if logarithm is None:
            return super().__getattr__(name)
        return logarithm.clamp(-LOG_LIMIT, LOG_LIMIT).exp()

    def _forget(self, name: str) -> None:
        for store in (self.__dict__, self._parameters, self._buffers):
            store.pop(name, None)
        self._parameters.pop(f"log_{name}", None)

    def _numbers(self, prefix: str = "") -> Iterator[tuple[str, Number, Range]]:
        """The numbers of this module and of those inside it."""
        for path, module in self.named_modules(prefix=prefix):
            if isinstance(module, Physical):
                for name, allowed in module._ranges.items():
                    if (value := getattr(module, name, None)) is not None:
                        yield f"{path}.{name}" if path else name, value, allowed

    def _learn(self, name: str, value: Tensor, logarithmic: bool) -> None:
        self._forget(name)
        if logarithmic:
            name, value = f"log_{name}", value.log().clamp_min(-LOG_LIMIT)
        self._parameters[name] = nn.Parameter(
            value.detach().clone(memory_format=torch.contiguous_format)
        )

    def learn(self, *names: str) -> Self:
        """Turn the named numbers into parameters, and return the module.

        A positive number is stored as its logarithm. So it stays positive, and a learning rate
        of 0.01 moves it by about 1 %, whatever its unit. Call this before making the optimiser.
        """
        for name in names:
            if name not in self._ranges:
                raise ValueError(
                    f"{type(self).__name__} has no number {name!r} to learn. "
                    f"Choose from: {', '.join(self._ranges) or 'none'}."
                )
            if name not in self._parameters and f"log_{name}" not in self._parameters:
                if getattr(self, name, None) is None:
                    raise ValueError(
                        f"{name} has no value to start from. Set it first; for a pair of species, "
                        f"use mixture.learn({name!r}, pair=...)."
                    )
                value = torch.as_tensor(getattr(self, name))
                value = value if value.is_floating_point() else value.to(torch.get_default_dtype())
                self._learn(name, value, self._ranges[name].is_scale)
        return self

    def extra_repr(self) -> str:
        present = [name for name in self._ranges if getattr(self, name, None) is not None]
        return ", ".join(f"{name}={describe(getattr(self, name))}" for name in present)
