from ._kernels.power_law import PowerLaw
from ._solver import *
