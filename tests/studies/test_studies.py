"""Short runs of the studies."""

import io

import numpy as np
import pandas as pd
import pytest

from poquim._studies.raters import classical_limits
from poquim._studies.simulated import LAWS


@pytest.mark.parametrize("law", LAWS)
def test_laws_are_standardised(law):
    sample = LAWS[law](np.random.default_rng(0), 400_000)
    assert (sample.mean(), sample.var()) == pytest.approx((0, 1), abs=0.02)


def simulated(cli, *arguments):
    code, out, err = cli("simulate", *arguments, "--csv", "--jobs", 1)
    assert code == 0, err
    return pd.read_csv(io.StringIO(out))


def test_a_short_run_of_the_papers_tables(cli):
    table = simulated(
        cli, "paper", "--replicates", 150, "--only", "one-way I-iii", "--only", "two-way I-i "
    )
    assert set(table["table"]) == set(range(1, 9)) and len(table) == 45
    assert (
        table["agrees"].sum() >= 43 and (table["simulated"] - table["printed"]).abs().mean() < 0.03
    )


def test_a_short_run_of_the_coverage_study(cli):
    table = simulated(
        cli, "coverage", "--replicates", 200, "--only", "groups of 6; 50; exponential"
    ).set_index("quantity")
    assert table["gaussian"].max() < 0.83 and table["robust"].min() > 0.86


def test_a_short_run_of_the_zero_variance_test(cli):
    table = simulated(
        cli, "size", "--replicates", 400, "--only", "crossed with 6; 24; exponential; zero"
    )
    assert 0 < table["robust_at_2.5"].item() < table["robust"].item() < 0.06
    assert table["kurtosis"].item() < 0.06 and 0.02 < table["gaussian"].item() < 0.08


def test_a_short_run_of_the_rater_study(cli):
    table = simulated(cli, "raters", "--replicates", 60, "--only", "3 raters; 30; exponential")
    robust, classical = (table.set_index("method").loc[m] for m in ("robust", "classical F"))
    assert robust["covered"] > max(0.85, classical["covered"]) and robust["useless"] < 0.2
    assert classical["width"] < robust["width"] < 0.7


def test_the_classical_interval_is_that_of_psych():
    # The table of Shrout and Fleiss (1979), and the limits that R's psych::ICC prints for it.
    scores = [[9, 6, 8, 7, 10, 6], [2, 1, 4, 1, 5, 2], [5, 3, 6, 2, 6, 4], [8, 2, 8, 6, 9, 7]]
    lower, upper = classical_limits(np.transpose(scores))
    assert (round(lower, 3), round(upper, 2)) == (0.019, 0.76)


def test_studies_print_tables(cli):
    assert (
        "Table 5, two-way"
        in cli("simulate", "paper", "--tables", 5, "--replicates", 2, "--jobs", 1)[1]
    )
    assert (
        "correlation"
        in cli("simulate", "coverage", "--only", "slopes; 20; n", "--replicates", 2, "--jobs", 1)[1]
    )


def test_a_short_run_of_the_real_study(cli):
    table = simulated(cli, "real", "--replicates", 120, "--only", "(1|nr); 50").set_index(
        "quantity"
    )
    missed = table.loc[["var(residual)", "coef(exper)"]]
    assert missed["gaussian"].max() < 0.87 < missed["robust"].min()
    assert missed["robust_width"].min() > 1.2


def test_a_short_run_of_the_real_study_of_counts(cli):
    table = simulated(cli, "real", "--replicates", 20, "--only", "poisson; 24")
    slopes = table.set_index("quantity").loc[["coef(unemp)", "coef(beertax)"]]
    assert slopes["gaussian"].mean() < 0.8 < slopes["robust"].mean()
    assert slopes["robust_width"].min() > 1.7


def test_a_short_run_of_the_real_study_of_panels(cli):
    table = simulated(cli, "real", "--replicates", 60, "--only", "year|nr); 50").set_index(
        "quantity"
    )
    missed = table.loc[["var(residual)", "cor(residual)"]]
    assert missed["gaussian"].mean() < 0.75 and missed["robust"].mean() > 0.85
