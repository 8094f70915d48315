"""Take a round's pairs through their collisions. `model` and `tables` are on the device."""

import torch
from torch import Tensor

from ..._physics import tables as look_up
from ..._physics.collision import collide, deflect, dot
from ..._physics.draws import power_turn
from ..._physics.exchange import order_of, stretched
from ..._physics.law import BETA, KAPPA, LOG_RATE, SHARE
from ..._physics.packing import WITH_ANGLES, Tables
from ..events.each import row_of, subkey, uniforms, velocity
from ..events.internal import exchange
from ..events.rounds import DEFLECT, OFFERS, PICK, TURN, log_speed_of
from ..run.problem import LEAST_SPEED, Model


def log_majorant(model: Model, tables: Tables, square: Tensor) -> Tensor:
    """Of all laws' rates, up to a relative speed with this square."""
    laws = model.laws.T
    log_speed = (square.log() / 2).where(laws[BETA] >= 0, laws[LEAST_SPEED].log())
    bounds = laws[LOG_RATE] + laws[BETA] * log_speed
    if len(tables.tabulated):
        bounds += look_up.largest_log_rate(tables, look_up.locate(tables, model.channel, log_speed))
    return bounds.max()


def log_rate(model: Model, tables: Tables, rows: Tensor, species: Tensor, pair: Tensor) -> Tensor:
    """Of the pairs (2, n). With a cell's `log_exposure` added, it is of their chance in a step."""
    _, law, log_speed = _relative(model, rows, species, pair)
    laws = row_of(model.laws, law)
    found = laws[LOG_RATE] + laws[BETA] * log_speed
    if len(tables.tabulated):
        found += look_up.log_rate(tables, look_up.locate(tables, model.channel[law], log_speed))
    return found


def scatter(
    model: Model,
    tables: Tables,
    rows: Tensor,
    species: Tensor,
    pair: Tensor,
    key: Tensor,
    coverage: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Collide the disjoint pairs (2, n) in place. Returns the log's TURNED and DEFLECTING."""
    (i, j), numbers = pair, uniforms(rows, key)
    u, law, log_speed = _relative(model, rows, species, pair)
    laws = row_of(model.laws, law)
    turned = power_turn(numbers[DEFLECT], laws[KAPPA])
    if len(tables.tabulated):
        channel = model.channel[law].expand_as(i)
        place = look_up.locate(tables, channel, log_speed)
        drawn = look_up.draw_deflection(tables, place, numbers[PICK], numbers[DEFLECT])
        turned = drawn.where(tables.tabulated[channel] == WITH_ANGLES, turned)
        if coverage is not None:
            outside = look_up.is_outside(tables, channel, log_speed).long()
            coverage.index_add_(1, channel, torch.stack([outside, torch.ones_like(outside)]))
    one, a = torch.ones_like(turned), laws[SHARE]
    change = deflect(u, one, 1 - turned, turned, numbers[TURN], one)
    if model.molecules.present:
        kinds, order, offers = (species[i], species[j]), order_of(laws[BETA]), subkey(key, OFFERS)
        sizes = a * model.masses[kinds[1]], dot(u, u), order
        stretch = exchange(model.molecules, rows, (i, j), kinds, *sizes, offers, -1)[0]
        change = stretched(u, change, stretch)
    rows[:3, i], rows[:3, j] = collide(velocity(rows, i), velocity(rows, j), change, a, 1 - a)
    return turned, numbers[DEFLECT]


def _relative(model: Model, rows: Tensor, species: Tensor, pair: Tensor) -> tuple[Tensor, ...]:
    """The velocity, the law and the log speed. A single gas has one law for all."""
    (i, j), count = pair, len(model.masses)
    u = velocity(rows, i) - velocity(rows, j)
    law = species[i] * count + species[j] if count > 1 else model.channel
    return u, law, log_speed_of(u, model.laws[law, LEAST_SPEED])
