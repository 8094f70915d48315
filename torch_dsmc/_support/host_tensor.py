"""A tensor on the host that can be indexed from any device."""

from typing import Any

import torch
from torch import Tensor


def for_any_index(tensor: Tensor) -> Tensor:
    """The same values, of which `result[index]` is on the index's device."""
    if torch.func.debug_unwrap(tensor) is not tensor:  # A transform's wrapper has no subclasses.
        return tensor
    return tensor.as_subclass(_HostTensor)


class _HostTensor(Tensor):
    """Like a Parameter, it gives plain tensors in all operations. Its copies are plain too."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __getitem__(self, index: Any) -> Tensor:
        parts = index if isinstance(index, tuple) else (index,)
        devices = [part.device for part in parts if isinstance(part, Tensor) and not part.is_cpu]
        if not devices:
            return super().__getitem__(index)
        chosen = super().__getitem__(tuple(x.cpu() if isinstance(x, Tensor) else x for x in parts))
        try:
            return chosen.to(devices[0])
        except TypeError:  # The device has no float64.
            return chosen.float().to(devices[0])

    def detach(self) -> Tensor:  # nn.Parameter insists on the same class.
        return super().detach().as_subclass(_HostTensor)

    def _plain(self) -> Tensor:
        return super().detach().requires_grad_(self.requires_grad)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        copy = memo[id(self)] = super().detach().clone().requires_grad_(self.requires_grad)
        return copy

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._plain().__reduce_ex__(protocol)

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(self.view_as(self))

    def __format__(self, specification: str) -> str:
        return format(self.view_as(self), specification)
