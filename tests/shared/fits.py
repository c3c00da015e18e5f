"""A crossed fit, and a way to read its limits."""

import poquim
from shared.data import CROSSED

PLATES = poquim.fit(CROSSED, poquim.datasets.load("Penicillin"))
E, P, S = PLATES.components


def limits(fit, quantity, **options):
    return fit.confint(quantity, **options)[["lower", "upper"]].to_numpy()[0]
