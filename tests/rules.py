"""Interactions that several test files share. Each takes tensors, perhaps one for each member."""

import math

import torch

import torch_dsmc as td


class Kac(td.Interaction):
    """Turns the pair (v, w) by a random angle."""

    def collide(self, v, w):
        angle = 2 * math.pi * torch.rand_like(v)
        return v * angle.cos() - w * angle.sin(), v * angle.sin() + w * angle.cos()


class Exchange(td.Interaction):
    """One pays the other a random part, up to `share`, of each good."""

    def __init__(self, share):
        super().__init__()
        self.share = share

    def collide(self, v, w):
        paid = self.share * torch.rand_like(v) * v
        return v - paid, w + paid


class Trade(Exchange):
    """The rich meet more often."""

    def __init__(self, share, power=0.5):
        super().__init__(share)
        self.power = power

    def rate(self, v, w):
        return (v * w).mean(1) ** self.power


class PowerLaw(td.Interaction):
    """`td.PowerLaw` with isotropic scattering, spelt out."""

    def __init__(self, beta, epsilon):
        super().__init__()
        self.beta, self.epsilon = beta, epsilon

    def rate(self, v, w):
        return (v - w).norm(dim=1) ** self.beta / self.epsilon

    def collide(self, v, w):
        sigma = torch.nn.functional.normalize(torch.randn_like(v), dim=1)
        half = (v - w).norm(dim=1, keepdim=True) / 2 * sigma
        return (v + w) / 2 + half, (v + w) / 2 - half


def rule_of(collide=lambda v, w: ((v + w) / 2, (v + w) / 2), rate=None, max_rate=None):
    """From plain functions."""
    rule = td.Interaction()
    rule.collide, rule.max_rate = collide, max_rate
    if rate is not None:
        rule.rate = rate
    return rule
