"""Data as the stored fits of lme4 had them."""

import numpy as np

from shared.data import public


def prepared(name):
    data = public("lme4", name)
    row = np.arange(1, len(data) + 1)
    return data.assign(w=0.5 + row * 37 % 11 / 4, shift=row * 13 % 7 / 5)[row % 7 != 0]
