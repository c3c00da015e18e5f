"""Two small public data sets, as distributed with the R package lme4 (Bates et al. 2015).

sleepstudy: reaction times of 18 subjects over ten days of restricted sleep. From Belenky,
Wesensten, Thorne, Thomas, Sing, Redmond, Russo and Balkin (2003), Journal of Sleep Research 12,
1-12.

Penicillin: diameters of the zone of inhibition for 6 samples on 24 plates. From Davies and
Goldsmith (1972), Statistical Methods in Research and Production, 4th edition, section 6.6.
"""

from importlib import resources as _resources

import pandas as _pd

from poquim._common import errors as _errors
from poquim._common import phrases as _phrases

__all__ = ["load"]
_NAMES = ("sleepstudy", "Penicillin")


def load(name: str) -> _pd.DataFrame:
    """A fresh copy of a bundled data set.

    Parameters
    ----------
    name : {"sleepstudy", "Penicillin"}
        The data set's name, in any case.

    Returns
    -------
    pandas.DataFrame
        Its rows.

    Examples
    --------
    >>> import poquim
    >>> poquim.datasets.load("Penicillin").head(2)
       diameter plate sample
    0        27     a      A
    1        23     a      B
    """
    if str(name).lower() not in map(str.lower, _NAMES):
        raise _errors.PoquimError(
            f"There is no data set '{name}'. {_phrases.nearest(str(name), _NAMES)}"
        )
    with _resources.files(__name__).joinpath(f"{name.lower()}.csv").open() as file:
        return _pd.read_csv(file)
