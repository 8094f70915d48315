"""Loads on a convex body without collisions (Schaaf and Chambré), with m = k = 1."""

import math

import torch


def loads(normal, density, temperature, velocity, wall, accommodation):
    """Force (F, 3) and energy flux (F,) per area, on Maxwell's wall with these normals."""
    normal = torch.nn.functional.pad(normal.double(), (0, 3 - normal.shape[1]))
    speed = (2 * temperature) ** 0.5
    ratio = torch.as_tensor(velocity).double() / speed
    inward = -normal @ ratio
    gauss, cumulative = (-inward.square()).exp() / math.sqrt(math.pi), 1 + inward.erf()
    flux = gauss + inward * cumulative
    pressure = (2 - accommodation) * (inward * flux + cumulative / 2)
    pressure = pressure + accommodation / 2 * (math.pi * wall / temperature) ** 0.5 * flux
    shear = accommodation * (ratio + inward[:, None] * normal) * flux[:, None]
    heat = (ratio @ ratio + 2.5 - 2 * wall / temperature) * flux - gauss / 2
    scale = density * temperature
    return scale * (shear - pressure[:, None] * normal), scale * speed * accommodation / 2 * heat


def totals(surface, *numbers, thin=False):
    """Force, torque and energy flux, shape (7,). A thin plate counts both sides."""
    sides = [loads(sign * surface.normal, *numbers) for sign in (1, -1)[: 1 + thin]]
    force, heat = (sum(parts) for parts in zip(*sides, strict=True))
    arm = torch.nn.functional.pad(surface.centre.double(), (0, 3 - surface.centre.shape[1]))
    return surface.area.double() @ torch.column_stack([force, torch.linalg.cross(arm, force), heat])
