"""Differentiable DSMC: `dsmc` for a uniform gas, `Flow` for one in a box.

The public interface is `__all__`; every module that begins with an underscore is private.
"""

from . import _released  # noqa: F401
from ._files.columns import read_columns
from ._files.curves import RelaxationCurve, read_curve
from ._files.lxcat import read_lxcat
from ._files.sparta import read_sparta
from ._files.sparta_writer import write_sparta
from ._files.surface_writer import write_surface
from ._files.surfaces import read_surface
from ._files.vtk import write_vtk
from ._flow.body import Body
from ._flow.boundaries import CercignaniLampis, GasState, Wall
from ._flow.flow import Flow
from ._flow.grid import Grid
from ._flow.particles import Particles
from ._flow.result import FlowResult, FlowStep
from ._flow.surface import Surface
from ._initial.gaussian_mixture import GaussianMixture
from ._initial.maxwellian import Maxwellian, ParticleCloud
from ._kernels.base import Kernel
from ._kernels.collisionless import Collisionless
from ._kernels.coulomb import Coulomb
from ._kernels.custom import CustomKernel, SeparableKernel
from ._kernels.inelastic import Inelastic
from ._kernels.interaction import Interaction
from ._kernels.mixture import Mixture
from ._kernels.modes import MillikanWhite, Parker, Rotation, Vibration
from ._kernels.molecule import Molecule
from ._kernels.power_law import PowerLaw
from ._kernels.tabulated import ELEMENTARY_CHARGE, TabulatedKernel
from ._kernels.vss import VSS
from ._observe.error_bars import ErrorBars, Estimate, error_bars
from ._observe.gradient_check import check_gradient
from ._observe.moments import heat_flux, mean_velocity, moment, stress, temperature
from ._observe.monitors import ProgressBar, TensorBoardMonitor
from ._observe.verdict import GradientCheck
from ._physics.tables import TableRangeWarning
from ._relaxation.call import adjoint_terms
from ._relaxation.problem import StepInfo
from ._relaxation.solver import DSMC, dsmc, expectation
from ._support.physical import BOLTZMANN
from ._support.ranks import mean_across_ranks
from ._support.warnings import (
    GradientWarning,
    InternalEnergyWarning,
    MajorantWarning,
    ResolutionWarning,
)

__version__ = "0.1.0"

__all__ = [
    "BOLTZMANN",
    "DSMC",
    "ELEMENTARY_CHARGE",
    "VSS",
    "Body",
    "CercignaniLampis",
    "Collisionless",
    "Coulomb",
    "CustomKernel",
    "ErrorBars",
    "Estimate",
    "Flow",
    "FlowResult",
    "FlowStep",
    "GasState",
    "GaussianMixture",
    "GradientCheck",
    "GradientWarning",
    "Grid",
    "Inelastic",
    "Interaction",
    "InternalEnergyWarning",
    "Kernel",
    "MajorantWarning",
    "Maxwellian",
    "MillikanWhite",
    "Mixture",
    "Molecule",
    "Parker",
    "ParticleCloud",
    "Particles",
    "PowerLaw",
    "ProgressBar",
    "RelaxationCurve",
    "ResolutionWarning",
    "Rotation",
    "SeparableKernel",
    "StepInfo",
    "Surface",
    "TableRangeWarning",
    "TabulatedKernel",
    "TensorBoardMonitor",
    "Vibration",
    "Wall",
    "adjoint_terms",
    "check_gradient",
    "dsmc",
    "error_bars",
    "expectation",
    "heat_flux",
    "mean_across_ranks",
    "mean_velocity",
    "moment",
    "read_columns",
    "read_curve",
    "read_lxcat",
    "read_sparta",
    "read_surface",
    "stress",
    "temperature",
    "write_sparta",
    "write_surface",
    "write_vtk",
]
