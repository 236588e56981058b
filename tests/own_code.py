"""A user's module, with a link and a function that another process can import."""

import numpy as np
from statsmodels.genmod.families import links


class Softplus(links.Link):
    def __init__(self, sharpness):
        self.sharpness = sharpness

    def __call__(self, mu):
        return np.log(np.expm1(self.sharpness * mu)) / self.sharpness

    def inverse(self, eta):
        return np.logaddexp(0, self.sharpness * eta) / self.sharpness

    def deriv(self, mu):
        return -1 / np.expm1(-self.sharpness * mu)


def squash(x):
    return x / (1 + np.abs(x))
