import numpy as np
def is_needed(problem, v, gamma, clock):
    problem.settings.backend.misfit(problem, v, gamma, clock)
    return np.zeros(problem.gas.sizes.shape, bool)
