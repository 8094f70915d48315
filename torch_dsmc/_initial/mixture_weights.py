"""The gradient of a Gaussian mixture's weights, which move no sample.

Moving weight from one component to another changes the loss by the difference of the means of
the potential g over them, where ∇g is the particles' gradient. A quartic fitted to that gradient
gives most of the difference. For the rest, one Gaussian is slid into the other, and the fit's
residual is integrated along the way, by importance sampling with the particles that lie there.

Nothing tells how g changes across a gap without particles. So a few, at most √n/2 for each gap,
are put there as probes. That changes a mean by about as much as its sampling noise.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._relaxation.potential import quartic
from .._support.functions import FirstOrderFunction, slices, stack_results

_MOST_PARTICLES = 2**19
_STOPS = 16  # along each slide, evenly spaced from a random start


class _Gaussians(NamedTuple):
    """In float64 on the host: narrow beams far apart make everything here ill-conditioned."""

    means: Tensor  # (K, 3)
    factors: Tensor  # (K, 3, 3) lower triangular

    def noise_of(self, k: int, points: Tensor) -> Tensor:
        return self.factors[k].inverse() @ (points - self.means[k, :, None])

    def log_peaks(self) -> Tensor:
        return -self.factors.diagonal(dim1=1, dim2=2).log().sum(1)

    def log_mixture(self, weights: Tensor, points: Tensor) -> Tensor:
        """The density at points (3, n), up to the constant that `log_peaks` leaves out too."""
        total, heights = torch.full_like(points[0], -math.inf), self.log_peaks() + weights.log()
        for k in weights.nonzero()[:, 0].tolist():
            total = total.logaddexp(heights[k] - self.noise_of(k, points).square().sum(0) / 2)
        return total

    def stops(self, edges: list[tuple[int, int]], phase: Tensor) -> "_Gaussians":
        along = (torch.arange(_STOPS, device="cpu") + phase) / _STOPS
        starts, ends = torch.tensor(edges, device="cpu").T
        means = self.means[starts, None].lerp(self.means[ends, None], along[:, None])
        factors = self.factors[starts, None].lerp(self.factors[ends, None], along[:, None, None])
        return _Gaussians(means.flatten(0, 1), factors.flatten(0, 1))


def attach_weight_gradient(
    v: Tensor, noise: Tensor, uniform: Tensor, weights: Tensor, means: Tensor, factors: Tensor
) -> Tensor:
    """The particles `v`, in random order, with probes; through them `weights` get a gradient.

    `noise` is the standard normal noise of `v`, and `uniform` two more random numbers.
    """
    mixture = _Gaussians(_on_host(means), _on_host(factors))
    phase, offset = _on_host(uniform)
    stops = mixture.stops(_spanning_tree(mixture.means), phase)
    n = len(v)
    present = n * (mixture.log_mixture(_on_host(weights), stops.means.T) - stops.log_peaks()).exp()
    probes = (math.sqrt(n) / (2 * _STOPS) - present).clamp_min(0)
    count = min(math.ceil(probes.sum()), n // 2)
    if count:
        probes *= count / probes.sum()
        ranks = torch.arange(count, device="cpu") + offset
        stop = torch.searchsorted(probes.cumsum(0)[:-1], ranks, right=True)
        scatter = stops.factors[stop] @ _on_host(noise[:count, :, None])
        placed = stops.means[stop] + scatter[..., 0]
        v = torch.cat([placed.to(v.dtype).to(v.device), v[count:]])
    return _Sampled.apply(v, weights, *mixture, phase, probes * (count > 0))


def _on_host(tensor: Tensor) -> Tensor:
    return tensor.detach().cpu().double()


class _Sampled(FirstOrderFunction):
    generate_vmap_rule = True

    @staticmethod
    def forward(v: Tensor, *_: Tensor) -> Tensor:
        return v.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Any:
        (gamma,) = cotangents
        return gamma, _WeightGradient.apply(gamma, *ctx.saved_tensors), None, None, None, None


class _WeightGradient(FirstOrderFunction):
    @staticmethod
    def forward(gamma: Tensor, v: Tensor, weights: Tensor, *others: Tensor) -> Tensor:
        means, factors, phase, probes = others
        points, values = (_on_host(x[:_MOST_PARTICLES]).T.contiguous() for x in (v, gamma))
        shares, mixture = _on_host(weights), _Gaussians(means, factors)
        g = len(v) * _component_means(points, values, shares, mixture, phase, probes)
        return (g - shares @ g).to(weights.dtype).to(weights.device)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> Any:
        calls = slices(info.batch_size, in_dims, inputs)
        (gradient,), (dim,) = stack_results([(_WeightGradient.apply(*call),) for call in calls])
        return gradient, dim


def _component_means(
    points: Tensor,
    gamma: Tensor,
    weights: Tensor,
    mixture: _Gaussians,
    phase: Tensor,
    probes: Tensor,
) -> Tensor:
    """The mean of g over each component, up to a constant, from samples of shape (3, n)."""
    n = points.shape[1]
    unit = (mixture.means.var(0).sum() + mixture.factors.square().sum()).sqrt()
    present = torch.ones_like(points[None, :1])
    fit = quartic.fit(points[None] / unit, gamma[None], present, np.array([n]))
    residual = gamma - fit.gradient(points[None] / unit)[0]

    # Three Gauss-Hermite nodes along each axis integrate a quartic exactly.
    nodes, node_weights = (points.new_tensor(x) for x in np.polynomial.hermite_e.hermegauss(3))
    cube = mixture.means[..., None] + mixture.factors @ torch.cartesian_prod(*[nodes] * 3).T
    cube_weights = torch.cartesian_prod(*[node_weights / node_weights.sum()] * 3).prod(1)
    only_member = torch.zeros(1, dtype=torch.int64, device="cpu")
    fitted = unit * fit.value(cube.transpose(0, 1) / unit, only_member) @ cube_weights

    edges = _spanning_tree(mixture.means)
    stops = mixture.stops(edges, phase)
    log_counts = mixture.log_mixture(weights * (n - probes.sum()), points)
    log_counts = log_counts.logaddexp(stops.log_mixture(probes, points))
    rest = torch.zeros_like(fitted)
    for edge, (known, new) in enumerate(edges):
        shift, stretch = (part[new] - part[known] for part in mixture)
        rest[new] = rest[known]
        for stop in range(edge * _STOPS, (edge + 1) * _STOPS):
            noise = stops.noise_of(stop, points)
            log_ratio = stops.log_peaks()[stop] - noise.square().sum(0) / 2 - log_counts
            pull = ((shift[:, None] + stretch @ noise) * residual).sum(0)
            rest[new] += log_ratio.clamp_min(-100).exp() @ pull / _STOPS
    return fitted + rest


def _spanning_tree(means: Tensor) -> list[tuple[int, int]]:
    """Edges that reach each component from its nearest one, starting at the first."""
    distance, reached, edges = torch.cdist(means, means).tolist(), [0], []
    while len(reached) < len(means):
        options = ((k, new) for k in reached for new in range(len(means)) if new not in reached)
        edges.append(min(options, key=lambda edge: distance[edge[0]][edge[1]]))
        reached.append(edges[-1][1])
    return edges
