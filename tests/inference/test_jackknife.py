"""The delete-group jackknife."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats
from shared.balanced import mean_squares, one_way
from shared.data import CROSSED, SLOPES
from shared.expect import refused

import poquim


def test_equation_31():
    m, n = 20, 3
    y, fit = one_way(m, n)
    theta = [
        np.log(np.divide(*mean_squares(part)))
        for part in (y, *(np.delete(y, i, 0) for i in range(m)))
    ]
    pseudo = m * theta[0] - (m - 1) * np.array(theta[1:])
    expected = stats.ttest_1samp(pseudo, np.log(1 + n))
    for hypothesis in ("var(g) / var(residual) = 1", "icc(g) = 0.5"):
        result = fit.jackknife(hypothesis)
        assert_allclose(
            [result.statistic, result.p_value, result.df],
            [expected.statistic, expected.pvalue, m - 1],
            rtol=1e-9,
        )
    gamma, result = np.expm1(expected.confidence_interval()) / n, fit.jackknife("icc(g)")
    assert_allclose([result.lower, result.upper], gamma / (1 + gamma), rtol=1e-9)


def test_jackknife_refits_other_designs(sleep):
    data = sleep.iloc[np.arange(180) % 7 > 0]
    parts = [data, *(data[data["Subject"] != subject] for subject in data["Subject"].unique())]
    values = np.array([poquim.fit(SLOPES, part).components["var(Subject, Days)"] for part in parts])
    pseudo = 18 * values[0] - 17 * values[1:]
    result = poquim.fit(SLOPES, data).jackknife("var(Subject, Days)")
    assert_allclose([result.estimate, result.se], [pseudo.mean(), stats.sem(pseudo)], rtol=1e-4)


def test_jackknife_refuses_crossed_designs(penicillin):
    with refused("'plate' and 'sample' are crossed"):
        poquim.fit(CROSSED, penicillin).jackknife("icc(plate)")
