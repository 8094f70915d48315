"""Differentiable DSMC for the spatially homogeneous Boltzmann equation.

The public interface is the names below; every module that begins with an underscore is private.
"""

from ._distributed import mean_across_ranks
from ._initial.maxwellian import Maxwellian, ParticleCloud
from ._kernels.base import Kernel
from ._kernels.custom import CustomKernel, SeparableKernel
from ._kernels.power_law import PowerLaw
from ._kernels.vss import VSS, Mixture
from ._moments import heat_flux, mean_velocity, moment, stress, temperature
from ._monitors import ProgressBar, TensorBoardMonitor
from ._physical import BOLTZMANN
from ._problem import StepInfo
from ._solver import DSMC, adjoint_terms, dsmc, expectation
from ._warnings import GradientWarning, InternalEnergyWarning, MajorantWarning
