"""The family behind each name that `family` takes."""

import reprlib

from poquim._common.errors import PoquimError
from poquim._common.phrases import listing
from poquim._likelihood.families.beta import Beta
from poquim._likelihood.families.binomial import Binomial
from poquim._likelihood.families.gamma import Gamma
from poquim._likelihood.families.negative_binomial import NegativeBinomial
from poquim._likelihood.families.poisson import Poisson
from poquim._likelihood.families.protocol import Family

FAMILIES: dict[str, type[Family]] = {
    each.name: each for each in (Binomial, Poisson, NegativeBinomial, Gamma, Beta)
}


def with_link(family: type[Family], link: object) -> Family:
    """The family with the link that a user's argument names, or with its default for None."""
    for each in family.link_choices:
        if link is None or (isinstance(link, str) and link.lower() == each.name):
            return family(each)
    raise PoquimError(
        f'The link {reprlib.repr(link)} is not offered for family="{family.name}", which takes '
        f"{listing(each.name for each in family.link_choices)}. With normal effects, a link must "
        "give a possible mean for every value of the linear predictor."
    )
