"""Add up the terms of `run.tallies` on the device, or pay particles their prices."""

import torch
from torch import Tensor

from ..._support.tensors import upload
from ..events.log import EARNED, ELEMENT, ENTERED, KIND, LEFT, SLOT, SPECIES, Log, around_hits
from ..run import tallies
from ..run.layout import MODES
from ..run.problem import Model, Sums, Tallies

# A sum holds about so many terms of one step. More would cost float32 its precision.
_TERMS_IN_SUM = 64


class Tally:
    """Of a few steps. Each row has several copies of its sum, among which particles take turns."""

    def __init__(self, model: Model, rows: Tensor, sums: Sums, prices: Tallies) -> None:
        self._model, self._on_host = model, sums
        self._keys = len(model.log_exposure) * len(model.masses)
        self._copies = max(rows.shape[1] // (_TERMS_IN_SUM * self._keys), 1)
        self._prices = Tallies(*(upload(part.T, rows) if len(part) else None for part in prices))
        self._sums = Sums(*(rows.new_zeros(x.shape[1], len(x) * self._copies) for x in sums))

    def download(self) -> None:
        for whole, part in zip(self._on_host, self._sums, strict=True):
            if len(whole):
                whole += part.cpu().double().view(len(part), -1, self._copies).sum(2).T.numpy()

    def _add(self, sums: Tensor, row: Tensor, terms: Tensor) -> None:
        copy = torch.arange(len(row), device=row.device) % self._copies
        sums.index_add_(1, row * self._copies + copy, terms)

    def cells(self, rows: Tensor, key: Tensor) -> None:
        """`key` is each particle's cell·S + species."""
        model, prices, is_summed = self._model, self._prices.cells, len(self._on_host.cells)
        if not is_summed and prices is None:
            return
        c = (rows[:3] - model.centre[:, None]).unbind()
        found = torch.ones_like(c[0]), *tallies.atom_terms(c)
        if model.molecules.present:
            vibration = rows[MODES + 1 : model.layout.state].sum(0)
            found += tallies.molecule_terms(c, rows[MODES], vibration)
        terms = torch.stack(found)
        if is_summed:
            self._add(self._sums.cells, key, terms)
            self._crowds(key, terms[: tallies.PRODUCTS])
        if prices is not None:
            rows[model.layout.earned] += (prices[:, key] * terms).sum(0)

    def _crowds(self, key: Tensor, terms: Tensor) -> None:
        masses = self._model.masses
        sums = terms.new_zeros(len(terms), self._keys).index_add_(1, key, terms)
        sums = sums.unflatten(1, (-1, len(masses)))
        crowds = torch.cat([sums[:1], sums * (masses / masses[0])])
        if len(masses) > 1:
            crowds = torch.cat([crowds, crowds.sum(2, keepdim=True)], 2)
        count, mass, *momentum = crowds.flatten(1)
        first_copies = self._sums.crowds[:, :: self._copies]
        first_copies += torch.stack(tallies.crowd_terms(count, mass, momentum))

    def hits(self, rows: Tensor, hits: Log) -> None:
        """The log, with a column for each event, gets what was earned up to the arrival."""
        model, prices, is_summed = self._model, self._prices.faces, len(self._on_host.faces)
        if not is_summed and prices is None:
            return
        before, after, position = around_hits(hits.values.T, model.layout)
        states = torch.stack([before, after]).movedim(2, 0)
        at = torch.nn.functional.pad(position, (0, 3 - model.mesh.axes)).unbind(1)
        one = torch.ones_like(states[0])
        carried = tallies.face_terms(states[:3].unbind(), states[3:].sum(0), at)
        terms = torch.stack([one, *carried, one])
        terms *= torch.stack([hits.tags[KIND] != ENTERED, hits.tags[KIND] != LEFT])
        arriving, leaving = terms.unbind(1)
        leaving[tallies.ARRIVALS] = 0
        row = hits.tags[ELEMENT] * len(model.masses) + hits.tags[SPECIES]
        if is_summed:
            self._add(self._sums.faces, row, arriving - leaving)
        if prices is not None:
            earned, paid = (prices[:, None, row] * terms).sum(0)
            hits.values[EARNED] += earned
            rows[model.layout.earned, hits.tags[SLOT]] = hits.values[EARNED] - paid
