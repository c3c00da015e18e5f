"""The table of type III F tests."""

import numpy as np
import pandas as pd

from poquim._common.errors import warn
from poquim._design.contrasts.type_three import type_three
from poquim._design.model import Model
from poquim._inference.analysis import Analysis
from poquim._inference.distributions import chi_tail

_WHY = "some combinations of levels have no rows, or its columns are collinear with others"


def anova(model: Model, analysis: Analysis, cov: str) -> pd.DataFrame:
    """The table of each fixed term's type III F test, with a warning for any left incomplete."""
    beta, rows = analysis.parameters[: analysis.rank], {}
    for each in type_three(model):
        count, statistic, degrees = len(each.rows), np.nan, np.nan
        if count:
            along = each.rows @ analysis.to_coefficients
            statistic, degrees = analysis.combinations(cov).f_test(along, each.rows @ beta)
        if not count:
            warn(f"The term '{each.term}' cannot be tested: {_WHY}.")
        elif np.isnan(statistic):
            warn(
                f"The term '{each.term}' has no F test, since separation leaves it no finite "
                "estimate. Test it by p_chi2 of poquim.compare, against the model without it."
            )
        elif count < each.wanted:
            warn(
                f"Only {count} of the {each.wanted} contrasts of '{each.term}' can be tested: "
                f"{_WHY}."
            )
        tail = chi_tail(count * statistic, count, degrees) if count else np.nan
        rows[each.term] = statistic, count, degrees, tail
    columns = ["statistic", "df", "df_denominator", "p_value"]
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), columns, float)
    return table.astype({"df": int})
