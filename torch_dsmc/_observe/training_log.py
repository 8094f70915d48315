"""What `TensorBoardMonitor` logs of an optimiser's step."""

from collections.abc import Iterator, Mapping

import numpy as np
import torch
from torch import Tensor, nn

from .._support import checks
from .._support.checks import Number
from .relaxation_log import bin_edges, component_names

# A parameter with more entries than this is logged by its norm.
_FEW = 8
_MOST_PICTURES = 6
# The share of the particles that a picture leaves out at each end, so that no tail squeezes it.
_TAIL = 0.002


def losses(loss: Number | Mapping[str, Number]) -> Iterator[tuple[str, float]]:
    for name, value in (loss if isinstance(loss, Mapping) else {"loss": loss}).items():
        if isinstance(value, Tensor):
            if value.numel() != 1:
                raise ValueError(
                    f"{name} must be one number, got shape {tuple(value.shape)}. Take its mean, or "
                    "pass a dict of numbers by name."
                )
            value = value.detach()
        yield f"loss/{name}", float(value)


def parameters(model: nn.Module | Mapping[str, Tensor]) -> Iterator[tuple[str, float]]:
    """The values and gradients of what is trained. A learned `log_x` is shown as x."""
    if isinstance(model, nn.Module):
        model = {name: x for name, x in model.named_parameters() if x.requires_grad}
    if not isinstance(model, Mapping):
        raise TypeError(f"model must be an nn.Module or a dict of tensors by name, got {model!r}.")
    for name, parameter in model.items():
        if parameter.is_leaf and parameter.grad is not None:
            yield from _entries(f"gradient/{name}", parameter.grad)
        path, dot, stored = name.rpartition(".")
        if stored.startswith("log_"):
            yield from _entries(f"parameter/{path}{dot}{stored[4:]}", parameter.exp())
        else:
            yield from _entries(f"parameter/{name}", parameter)


def _entries(name: str, tensor: Tensor) -> Iterator[tuple[str, float]]:
    values = tensor.detach().cpu().double().flatten()
    if len(values) > _FEW:
        yield f"{name} (norm)", float(values.norm())
    elif len(values) == 1:
        yield name, float(values)
    else:
        yield from ((f"{name}[{k}]", float(value)) for k, value in enumerate(values))


def distributions(state: Tensor, target: Tensor | None) -> Iterator[tuple[str, np.ndarray]]:
    """A picture of each component's density, over that of the target. A batch is pooled."""
    from . import pictures

    samples = {"state": state} if target is None else {"state": state, "target": target}
    for name, sample in samples.items():
        checks.states(name, sample)
    if target is not None and target.shape[-1] != state.shape[-1]:
        raise ValueError(
            f"target must be a sample of particles with {state.shape[-1]} components, as state "
            f"is, got shape {tuple(target.shape)}."
        )
    for axis, name in enumerate(component_names(state)[:_MOST_PICTURES]):
        columns = [_finite(sample[..., axis]) for sample in samples.values()]
        ends = [np.quantile(column, [_TAIL, 1 - _TAIL]) for column in columns if len(column)]
        edges = bin_edges(np.array(ends) if ends else np.zeros(1))
        densities = [
            np.histogram(column, edges)[0] / max(len(column), 1) / np.diff(edges)
            for column in columns
        ]
        yield f"distribution/{name}", pictures.histogram(name, edges, *densities)


def _finite(values: Tensor) -> np.ndarray:
    values = values.detach().cpu().double()
    return values[torch.isfinite(values)].numpy()
