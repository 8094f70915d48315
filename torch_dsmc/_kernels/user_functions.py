"""Run a user's functions on chosen stand-ins for the tensors they read.

A kernel's functions read tensors that the solver was never handed: a module's parameters, or
whatever a closure holds. Trial calls find them, so that they become inputs of the autograd
Function and get their gradients. Later calls swap them for the tensors that the Function received.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch.overrides import TorchFunctionMode

from .._support.checks import needs_gradient
from .._support.graph import in_forward_order
from .._support.warnings import GradientWarning

# By a tensor's id: the tensor, and the index of its stand-in.
_Places = dict[int, tuple[Tensor, int]]


class Replace(TorchFunctionMode):
    """Passes every tensor argument through `replace`, in this thread only."""

    def __init__(self, replace: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self._replace = replace
        self._outer_level = transform_level()
        self.made: dict[int, Tensor] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is torch.autograd.grad:  # Or the derivative would have no gradient of its own.
            kwargs = kwargs | {"create_graph": True, "retain_graph": True}
        if func is Tensor.backward and self.leaks(args[0]):
            raise ValueError(
                "The kernel's functions call backward(), which would add to the gradients of the "
                "tensors they read. Use torch.autograd.grad there."
            )
        result = func(*_walk(args, self._stand_in), **_walk(kwargs, self._stand_in))
        _walk(result, lambda tensor: self.made.setdefault(id(tensor), tensor))
        return result

    def _stand_in(self, tensor: Tensor) -> Tensor:
        """Also of a tensor that the function has passed to a vmap of its own."""
        new = self._replace(tensor)
        if new is not tensor or not _functorch.is_batchedtensor(tensor):
            return new
        level, inner = _functorch.maybe_get_level(tensor), _functorch.get_unwrapped(tensor)
        if level <= self._outer_level or id(tensor) in self.made:
            return tensor
        return _functorch._add_batch_dim(
            self._stand_in(inner), _functorch.maybe_get_bdim(tensor), level
        )

    def leaks(self, tensor: Tensor) -> bool:
        """Whether its gradient would go to any tensor that was not made in here."""
        if tensor.grad_fn is None:
            return tensor.requires_grad and id(tensor) not in self.made
        nodes = in_forward_order([(tensor.grad_fn, 0)], lambda _: False)
        return any(
            id(node.variable) not in self.made for node in nodes if hasattr(node, "variable")
        )


def transform_level() -> int:
    """How many `torch.func` transforms are running."""
    return _functorch.maybe_current_level() or 0


def _walk(tree: Any, change: Callable[[Tensor], Tensor]) -> Any:
    if isinstance(tree, Tensor):
        return change(tree)
    kind = type(tree)
    if kind is tuple or kind is list or kind.__module__ == "torch.return_types":
        return kind([_walk(item, change) for item in tree])
    if isinstance(tree, dict) and tree:
        return {key: _walk(item, change) for key, item in tree.items()}
    return tree


class UserFunctions:
    """The tensors that `trial` reads, where `trial` calls each of a kernel's functions once."""

    def __init__(self, kernel_name: str, trial: Callable[[], Tensor]) -> None:
        self._name, self._trial = kernel_name, trial
        # A tensor that NumPy or a transform makes in the trial seems to come from outside. It is
        # new in each run, so only those that two runs both read count.
        lasting = {id(tensor): tensor for tensor in self._run_trial(None)[1]}

        def cut_off(_: int, old: Tensor) -> Tensor:
            return old.detach() if id(old) in lasting and old.requires_grad else old

        result, read, mode = self._run_trial(cut_off)
        found = [tensor for tensor in read if id(tensor) in lasting]
        self._leaks = mode.leaks(result)
        self._grad_was_enabled = torch.is_grad_enabled()
        self.tensors = tuple(found)
        self._tracked = [k for k, tensor in enumerate(found) if needs_gradient(tensor)]
        # Holding a tensor keeps its id from being reused.
        self._places = {id(tensor): (tensor, k) for k, tensor in enumerate(found)}
        self._read_in_forward: list[Tensor] = []
        self._fingerprints: list[list[Tensor]] = []  # one for each forward run; several under vmap

    def bind(self, tensors: tuple[Tensor, ...], forward: bool) -> Callable[..., Any]:
        """Returns `call(function, *args)`, in which `tensors` take the place of `self.tensors`.

        Its option `stand_ins` holds yet others for some of them, by their index.
        """
        if self._leaks:
            raise self._out_of_reach(
                "through TorchScript, a custom autograd.Function or an argument of torch.func.grad"
            )
        places = dict(self._places)

        def call(
            function: Callable[..., Any],
            *args: Any,
            differentiable: bool = True,
            stand_ins: dict[int, Tensor] | None = None,
        ) -> Any:
            watch = differentiable and forward and self._grad_was_enabled

            def replace(tensor: Tensor) -> Tensor:
                if id(tensor) in places:
                    index = places[id(tensor)][1]
                    return (stand_ins or {}).get(index, tensors[index])
                if watch and id(tensor) not in mode.made and mode.leaks(tensor):
                    raise self._out_of_reach("in a branch that only some inputs take")
                return tensor

            with Replace(replace) as mode:
                return function(*args)

        self._probe(tensors, places, forward)
        return call

    def _run_trial(
        self, choose: Callable[[int, Tensor], Tensor] | None
    ) -> tuple[Tensor, list[Tensor], Replace]:
        """Run with `choose(k, tensor)` for the k-th tensor from outside, and list those.

        Without `choose`, those that would pass a gradient to the outside are detached.
        """
        chosen: dict[int, tuple[Tensor, Tensor]] = {}

        def replace(tensor: Tensor) -> Tensor:
            if id(tensor) not in chosen:
                if id(tensor) in mode.made:
                    return tensor
                if choose is None:
                    chosen[id(tensor)] = tensor, tensor.detach() if mode.leaks(tensor) else tensor
                else:
                    chosen[id(tensor)] = tensor, choose(len(chosen), tensor)
            return chosen[id(tensor)][1]

        with Replace(replace) as mode:
            return self._trial(), [tensor for tensor, _ in chosen.values()], mode

    def _probe(self, tensors: tuple[Tensor, ...], places: _Places, forward: bool) -> None:
        """Backward must see the values and derivatives that forward saw. Extends `places`."""
        leaves = [t.detach().requires_grad_(k in self._tracked) for k, t in enumerate(tensors)]

        def choose(k: int, tensor: Tensor) -> Tensor:
            # By backward, `functional_call` or a loop may have put another tensor in this place.
            if not forward and id(tensor) not in places and k < len(self._read_in_forward):
                former = self._read_in_forward[k]
                if id(former) in self._places and former.shape == tensor.shape:
                    places[id(tensor)] = tensor, self._places[id(former)][1]
            return leaves[places[id(tensor)][1]] if id(tensor) in places else tensor

        with torch.enable_grad():
            q, read, _ = self._run_trial(choose)
        tracked = [leaves[k] for k in self._tracked]
        slopes = _gradients(q, tracked, torch.ones_like(q))
        fingerprint = [q.detach(), *(q.new_zeros(1) if s is None else s for s in slopes)]
        if forward:
            self._read_in_forward = read
            self._fingerprints.append(fingerprint)
            return
        if not any(all(map(_alike, fingerprint, old)) for old in self._fingerprints):
            raise RuntimeError(
                f"The {self._name}'s functions give other values in backward than in forward, or "
                "other derivatives, so the gradient would be wrong. Do not change what they read "
                "in between: bind a loop's variable as `lambda speed, k=k: ...`, and turn off "
                "dropout with .eval()."
            )
        self._warn_of_lost(q, tracked, slopes)

    def warn_of_lost_gradients(self) -> None:
        """For functions that autograd follows by itself, without stand-ins."""
        if not self._tracked or self._leaks or transform_level():
            return
        leaves = {id(t): t.detach().requires_grad_(t.requires_grad) for t in self.tensors}
        q = self._run_trial(lambda _, old: leaves.get(id(old), old))[0]
        tracked = [leaf for leaf in leaves.values() if leaf.requires_grad]
        self._warn_of_lost(q, tracked, _gradients(q, tracked, torch.ones_like(q)))

    def _warn_of_lost(
        self, q: Tensor, tracked: list[Tensor], slopes: Sequence[Tensor | None]
    ) -> None:
        where_zero = _gradients(q, tracked, (q == 0).to(q.dtype))
        for tensor, slope, slope_at_zero in zip(tracked, slopes, where_zero, strict=True):
            if slope is None:
                self._warn(
                    tensor,
                    "no derivative reaches it: it is only compared, detached or turned into a "
                    "float. Use it in smooth torch operations, such as a sigmoid in place of a "
                    "threshold.",
                )
            elif slope_at_zero is not None and (slope_at_zero.abs() > 1e-30).any():
                self._warn(
                    tensor,
                    "it would switch on collisions where the rate is now 0, and the gradient "
                    "misses those. Start from a value that makes it positive there.",
                )

    def _warn(self, tensor: Tensor, problem: str) -> None:
        warnings.warn(
            f"The {self._name} reads a tensor of shape {tuple(tensor.shape)} that needs a "
            f"gradient, but {problem}",
            GradientWarning,
            stacklevel=2,
        )

    def _out_of_reach(self, how: str) -> ValueError:
        return ValueError(
            f"The {self._name}'s functions read a tensor that needs a gradient {how}, where the "
            "solver cannot reach it. Write that part with plain torch operations such as "
            "torch.where, or detach the tensor."
        )


def _gradients(q: Tensor, tensors: list[Tensor], weights: Tensor) -> Sequence[Tensor | None]:
    if not (tensors and q.requires_grad):
        return [None] * len(tensors)
    with torch.enable_grad():
        total = (q * weights).sum()
    return torch.autograd.grad(total, tensors, retain_graph=True, allow_unused=True)


def _alike(new: Tensor, old: Tensor) -> bool:
    new, old = new.nan_to_num(0, 0, 0), old.nan_to_num(0, 0, 0)
    return bool((new - old).abs().sum() <= 1e-3 * old.abs().sum())
