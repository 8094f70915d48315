"""Run a user's functions on chosen stand-ins for the tensors they read.

A kernel's functions read tensors that the solver was never handed: a module's parameters, or
whatever a closure holds. One trial call finds them, so that they become inputs of the autograd
Function and get their gradients. Later calls swap them for the tensors that the Function received.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .._warnings import GradientWarning


class _Replace(TorchFunctionMode):
    """Passes every tensor argument through `replace`, in this thread only."""

    def __init__(self, replace: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self._replace = replace
        self.made: dict[int, Tensor] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*_walk(args, self._replace), **_walk(kwargs or {}, self._replace))
        _walk(result, lambda tensor: self.made.setdefault(id(tensor), tensor))
        return result


def _walk(tree: Any, change: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(tree, Tensor):
        return change(tree)
    if isinstance(tree, dict):
        return {key: _walk(item, change) for key, item in tree.items()}
    if type(tree) in (list, tuple) or type(tree).__module__ == "torch.return_types":
        return type(tree)([_walk(item, change) for item in tree])
    return tree


class UserFunctions:
    """The tensors that `trial` reads, where `trial` calls each of a kernel's functions once."""

    def __init__(self, kernel: nn.Module, trial: Callable[[], Tensor]) -> None:
        self._kernel, self._trial = kernel, trial
        found: dict[int, Tensor] = {}

        def detach_outsiders(tensor: Tensor) -> Tensor:
            if id(tensor) in mode.made:
                return tensor
            found.setdefault(id(tensor), tensor)
            return tensor.detach() if tensor.requires_grad else tensor

        with _Replace(detach_outsiders) as mode:
            result = trial()
        if result.requires_grad:
            raise self._out_of_reach("through TorchScript or a custom autograd.Function")
        self._grad_was_enabled = torch.is_grad_enabled()
        self.tensors = tuple(found.values())
        # `functional_call` puts other tensors under these names, and takes them away again.
        self._names = {name: id(t) for name, t in _named_tensors(kernel) if id(t) in found}
        self._fingerprints: list[Tensor] = []  # one for each forward run; several under vmap

    def bind(self, tensors: tuple[Tensor, ...], forward: bool) -> Callable[..., Any]:
        """Returns `call(function, *args)`, in which `tensors` take the place of `self.tensors`."""
        stand_ins = {id(old): new for old, new in zip(self.tensors, tensors, strict=True)}
        for name, current in _named_tensors(self._kernel):
            if name in self._names:
                stand_ins[id(current)] = stand_ins[self._names[name]]

        def call(function: Callable[..., Any], *args: Any, differentiable: bool = True) -> Any:
            watch = differentiable and self._grad_was_enabled and not torch.is_grad_enabled()

            def replace(tensor: Tensor) -> Tensor:
                known = id(tensor) in stand_ins or id(tensor) in mode.made
                if watch and tensor.requires_grad and not known:
                    raise self._out_of_reach("in a branch that only some speeds take")
                return stand_ins.get(id(tensor), tensor)

            with _Replace(replace) as mode:
                return function(*args)

        if forward:
            self._fingerprints.append(call(self._trial))
        else:
            self._verify(call, [tensor for tensor in tensors if tensor.requires_grad])
        return call

    def _out_of_reach(self, how: str) -> ValueError:
        return ValueError(
            f"The {type(self._kernel).__name__}'s functions read a tensor that needs a gradient "
            f"{how}, where the solver cannot reach it. Write that part with plain torch "
            "operations such as torch.where, or detach the tensor."
        )

    def _verify(self, call: Callable[..., Any], tracked: list[Tensor]) -> None:
        """The backward pass must see the functions that the forward pass saw."""
        with torch.enable_grad():
            result = call(self._trial)
            total = result.sum()
        if not any(result.allclose(old, 1e-4, 0, equal_nan=True) for old in self._fingerprints):
            raise RuntimeError(
                f"The {type(self._kernel).__name__}'s functions give other values in backward than "
                "in forward, so the gradient would be wrong. Do not change what they read in "
                "between, and turn off dropout with .eval()."
            )
        reached: Any = [None] * len(tracked)
        if tracked and result.requires_grad:
            reached = torch.autograd.grad(total, tracked, allow_unused=True)
        for tensor, gradient in zip(tracked, reached, strict=True):
            if gradient is None:
                warnings.warn(
                    f"The {type(self._kernel).__name__} reads a tensor of shape "
                    f"{tuple(tensor.shape)} that needs a gradient, but no derivative reaches it: "
                    "it is only compared, detached or turned into a float. Use it in smooth torch "
                    "operations, such as a sigmoid in place of a threshold.",
                    GradientWarning,
                    stacklevel=2,
                )


def _named_tensors(module: nn.Module) -> list[tuple[str, Tensor]]:
    return [
        *module.named_parameters(remove_duplicate=False),
        *module.named_buffers(remove_duplicate=False),
    ]
