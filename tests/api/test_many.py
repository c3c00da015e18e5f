"""Many responses on one design."""

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from shared.expect import refused, warned
from shared.experiment import experiment

import poquim
from poquim._studies.engine import BATCH

FORMULA = "~ age + (1 | donor) + (1 | batch)"
GENES = [f"gene{i}" for i in range(8)]


@pytest.fixture
def genes():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"age": rng.normal(size=80), "donor": np.arange(80) // 4, "batch": rng.integers(5, size=80)}
    )
    data[GENES] = rng.normal(size=(20, 8))[data["donor"]] + rng.exponential(size=(80, 8))
    data.loc[3, "age"] = np.nan
    data.loc[:7, ["gene2", "gene5"]] = np.nan
    return data


@pytest.mark.parametrize("options", [{}, {"intervals": True, "cov": "gaussian", "level": 0.8}])
def test_each_response_is_its_own_fit(genes, options):
    table = poquim.fit_many(FORMULA, genes, GENES, "ml", **options)
    assert list(table["response"].unique()) == GENES and (table["status"] == "ok").all()
    for name, rows in table.groupby("response"):
        fit = poquim.fit(name + FORMULA, genes, "ml")
        expected = fit.tidy(**{"intervals": False, **options}).assign(
            nobs=fit.nobs, loglik=fit.loglik
        )
        pd.testing.assert_frame_equal(rows[expected.columns].reset_index(drop=True), expected)


def test_a_failure_costs_only_its_own_row(genes):
    bad = {
        "flat": 1.0,
        "empty": np.nan,
        "words": "a",
        "huge": np.inf,
        "one donor": genes["gene0"].where(genes["donor"] == 2),
    }
    with warned("5 of 7 responses failed"):
        table = poquim.fit_many(FORMULA, genes.assign(**bad), ["gene0", *bad, "gene1"])
    failed = table[table["status"] == "failed"]
    assert list(failed["response"]) == list(bad) and len(table) == 15
    for message, word in zip(
        failed["message"],
        ["constant", "no values", "numbers", "infinite", "one level"],
        strict=True,
    ):
        assert word in message


def test_responses_as_a_table_or_an_array(genes):
    expected = poquim.fit_many(FORMULA, genes, GENES)
    design = genes[["age", "donor", "batch"]]
    pd.testing.assert_frame_equal(poquim.fit_many(FORMULA, design, genes[GENES]), expected)
    pd.testing.assert_series_equal(
        poquim.fit_many(FORMULA, design, genes[GENES].to_numpy())["se"], expected["se"]
    )
    alone = poquim.fit_many(FORMULA, design, genes[GENES[0]])
    assert alone["loglik"][0] == pytest.approx(expected["loglik"][0])
    with refused("different orders"):
        poquim.fit_many(FORMULA, design, genes[GENES][::-1])
    with refused("no column 'gene9'"):
        poquim.fit_many(FORMULA, genes, ["gene9"])
    with refused("nothing before it"):
        poquim.fit_many("gene0" + FORMULA, genes, GENES)


def test_workers_and_dask_change_nothing(genes, cli):
    study = (
        "simulate",
        "paper",
        "--only",
        "one-way I-ii",
        "--tables",
        1,
        "--replicates",
        BATCH + 10,
        "--csv",
    )
    table, rates = poquim.fit_many(FORMULA, genes, GENES, n_jobs=1), cli(*study, "--jobs", 1)
    pd.testing.assert_frame_equal(poquim.fit_many(FORMULA, genes, GENES, n_jobs=2), table)
    assert rates[0] == 0 and cli(*study, "--jobs", 2) == rates
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:

        def tasks_run():
            return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

        with joblib.parallel_config(backend="dask"):
            pd.testing.assert_frame_equal(poquim.fit_many(FORMULA, genes, GENES), table)
        before = tasks_run()
        assert cli(*study, "--scheduler", cluster.scheduler_address)[:2] == rates[:2]
        assert 0 < before < tasks_run()


def many_lacking(formula, lacking, **options):
    data = experiment()
    data["part"] = data["y"].mask(data.eval(lacking))
    table = poquim.fit_many(formula, data, ["y", "part"], **options)
    whole, part = (table[table["response"] == name].set_index("term") for name in ("y", "part"))
    assert part.index.equals(whole.index) and whole["estimate"].notna().all()
    alone = poquim.fit(f"part {formula}", data, residual_by=options.get("residual_by"))
    return part, alone


@pytest.mark.parametrize(
    ("formula", "lacking", "lost"),
    [
        ("~ x + a + (1|g)", "a == 'p'", ["Intercept", "a[T.q]", "a[T.r]"]),
        ("~ x + a + (1|g)", "a == 'q'", ["a[T.q]"]),
        ("~ x + I(a == 'p') + I(2 * x) + (1|g)", "a != 'p'", ["Intercept", "I(a == 'p')"]),
        ("~ 0 + a + x + (1|g)", "a == 'p'", ["a[p]"]),
        ("~ x + C(a, contr.sum) + (1|g)", "a == 'r'", r"Intercept|C\(a"),
        ("~ x + a * b + (1|g)", "a == 'p' and b == 't'", r"(a.*:)?b\[T.t"),
        ("~ x + (b|g)", "b == 's'", r"(var|cov)\(g"),
        ("~ x + (b|g)", "b == 'v'", r".*b\[T.v"),
        ("~ x + (0 + b||g)", "b == 's'", ["var(g, b[s])"]),
    ],
)
def test_what_a_response_cannot_estimate_in_the_shared_coding_is_nan(formula, lacking, lost):
    part, alone = many_lacking(formula, lacking)
    expected = lost if isinstance(lost, list) else part.index[part.index.str.match(lost)].tolist()
    assert part.index[part["estimate"].isna()].tolist() == expected
    assert f"cannot estimate '{expected[0]}'" in part["message"].iloc[0]
    rest = alone.tidy(intervals=False).set_index("term").loc[part["estimate"].dropna().index]
    columns = ["estimate", "se"]
    assert part.loc[rest.index, columns].to_numpy() == pytest.approx(
        rest[columns], rel=1e-3, abs=1e-6
    )


def test_quantities_and_residual_variances_keep_their_rows():
    asked = ["coef(a[T.r]) / sd(g)", "r2(marginal)", "sd(residual, a=p)", "coef(x)"]
    part, alone = many_lacking("~ x + a + (1|g)", "a == 'p'", residual_by="a", quantities=asked)
    assert part["estimate"][[*asked, "var(residual, a=p)"]].isna().tolist() == [1, 0, 1, 0, 1]
    assert "no rows in the level(s) 'p' of 'a'" in part["message"].iloc[0]
    assert part["upper"][asked[1]] == pytest.approx(alone.confint(asked[1])["upper"].item(), 1e-4)
