"""A pickle names a class by its module. These paths were released, so they still resolve."""

import importlib
import sys

from ._flow import fields, means, released, result
from ._kernels import mixture, vss

_MOVED = {
    "_call": "_relaxation.call",
    "_distributed": "_support.ranks",
    "_flow.advice": "_flow.checks.advice",
    "_flow.faces": "_flow.released",
    "_flow.plan": "_flow.released",
    "_flow.problem": "_flow.released",
    "_gradient_check": "_observe.gradient_check",
    "_moments": "_observe.moments",
    "_monitors": "_observe.monitors",
    "_problem": "_relaxation.problem",
    "_solver": "_relaxation.solver",
    "_warnings": "_support.warnings",
}

for _old, _new in _MOVED.items():
    sys.modules[f"{__package__}.{_old}"] = importlib.import_module(f".{_new}", __package__)

for _name in ("_Cast", "_Spread"):
    setattr(result, _name, released.Finish)

for _name in ("Mixture", "_CrossPair"):
    setattr(vss, _name, getattr(mixture, _name))

vars(fields)["Means"] = means.Means
