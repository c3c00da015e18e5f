"""Many responses, and the simulation studies: alone, in workers and on a Dask cluster."""

import io

import joblib
import numpy as np
import pandas as pd
import pytest
from conftest import refused, warned
from distributed import Client, LocalCluster

import poquim
from poquim._studies.engine import LAWS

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
        cli, "coverage", "--replicates", 250, "--only", "groups of 6; 50; exponential"
    ).set_index("quantity")
    assert table["gaussian"].max() < 0.83 and table["robust"].min() > 0.86


def test_a_short_run_of_the_zero_variance_test(cli):
    table = simulated(
        cli, "size", "--replicates", 400, "--only", "crossed with 6; 24; exponential; zero"
    )
    assert 0.02 < table["robust"].item() < 0.08


def test_studies_print_tables(cli):
    assert (
        "Table 5, two-way"
        in cli("simulate", "paper", "--tables", 5, "--replicates", 2, "--jobs", 1)[1]
    )
    assert (
        "correlation"
        in cli("simulate", "coverage", "--only", "slopes; 20; n", "--replicates", 2, "--jobs", 1)[1]
    )
