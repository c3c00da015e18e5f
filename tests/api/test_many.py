"""Many responses on one design."""

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from shared.expect import refused, warned

import poquim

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
        260,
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
