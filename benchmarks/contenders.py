"""Time one contender on one workload, in a process of its own. Prints one JSON object a run.

Usage: python contenders.py NAME FORMULA DATA.parquet RUNS [FAMILY | CORRELATION | SOLVER]
"""

import gc
import json
import re
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd


def _parts(formula):
    """The response, the fixed terms, and (slope or None, group) for each random term."""
    response, right = (side.strip() for side in formula.split("~"))
    random = []
    for effect, group in re.findall(r"\((\w+)\|([^)]+)\)", right):
        levels = group.split("/")
        random += [
            (None if effect == "1" else effect, ":".join(levels[: i + 1]))
            for i in range(len(levels))
        ]
    return response, [term.strip() for term in right.split("+") if "|" not in term], random


def _options(data):
    """The column v holds known variances, sire marks a pedigree, and line a kinship matrix."""
    from poquim import pedigree

    related = {"animal": pedigree(data, "animal")} if "sire" in data else None
    if "line" in data:
        related = {"line": data[data["line"].astype(str)].set_axis(data["line"], axis=1)}
    return {"known_variance": "v" if "v" in data else None, "related": related}


def poquim(formula, data):
    # The package loads on first use, and no contender's import is timed.
    from poquim import fit, fit_many

    def run():
        if formula.startswith("~"):
            table = fit_many(formula, data, [name for name in data if name.startswith("y")])
            yield "fit", table.groupby("response")["loglik"].first().sum()
            return
        model = fit(formula, data, **_options(data))
        yield "fit", model.loglik
        model.vcov()
        yield "robust", model.loglik
        if "v" in data:
            model.prediction_intervals()
            yield "errors", model.loglik

    return run


def _with_covariance(formula, data, **options):
    from poquim import fit

    def run():
        model = fit(formula, data, **options)
        yield "fit", model.loglik
        model.vcov(fixed=True)
        yield "robust", model.loglik

    return run


def poquim_family(formula, data, family):
    return _with_covariance(formula, data, family=family, nodes=1)


def poquim_quadrature(formula, data, family):
    return _with_covariance(formula, data, family=family)


def poquim_correlated(formula, data, correlation):
    return _with_covariance(formula, data, correlation=correlation)


def poquim_intervals(formula, data, family="gaussian", solver="auto"):
    """The log-likelihood is left out, since an iterative fit finds it only on request."""
    from poquim import fit

    def run():
        model = fit(formula, data, family=family, solver=solver, **_options(data))
        yield "fit", np.nan
        model.vcov(fixed=True)
        model.confint()
        yield "intervals", np.nan

    return run


def poquim_solver(formula, data, solver):
    return poquim_intervals(formula, data, solver=solver)


def poquim_summary(formula, data):
    """Two fits, one with its covariance and one with its intervals. The second time is of both."""
    from poquim import fit, fit_many

    def run():
        if formula.startswith("~"):
            responses = [name for name in data if name.startswith("y")]
            yield "robust", fit_many(formula, data, responses, n_jobs=1)["loglik"].sum()
            options = {"intervals": True, "quantities": "icc(donor)", "n_jobs": 1}
            yield "summary", fit_many(formula, data, responses, **options)["loglik"].sum()
            return
        for stage, finish in (("robust", "vcov"), ("summary", "summary")):
            model = fit(formula, data, **_options(data))
            getattr(model, finish)()
            yield stage, model.loglik

    return run


def poquim_paper(formula, data):
    import poquim

    def run():
        fit = poquim.fit(formula, data)
        yield "fit", fit.loglik
        fit.vcov("poquim")
        yield "paper", fit.loglik

    return run


def mixedlm(formula, data, family=None):
    import mixedlm

    def run():
        if family is None:
            model = mixedlm.lmer(formula, data)
        else:
            model = mixedlm.glmer(formula, data, getattr(mixedlm.families, family.title())())
        yield "fit", float(model.logLik().value)

    return run


def lme_python(formula, data, family=None):
    import lme_python
    import polars

    frame = polars.from_pandas(data)

    def run():
        if family is None:
            yield "fit", lme_python.lmer(formula, frame).log_likelihood
        else:
            yield "fit", lme_python.glmer(formula, frame, family).log_likelihood

    return run


def gpboost(formula, data, family="gaussian"):
    """It has no REML and no correlated effects, so it is compared with poquim's ML fit."""
    import gpboost

    response, fixed, random = _parts(formula)
    if any(slope for slope, _ in random):
        raise NotImplementedError("no correlated effects")

    def run():
        x = np.column_stack(
            [np.ones(len(data)), pd.get_dummies(data[fixed], drop_first=True)]
        ).astype(float)
        groups = np.column_stack([data.groupby(group.split(":")).ngroup() for _, group in random])
        likelihood = "bernoulli_logit" if family == "binomial" else family
        model = gpboost.GPModel(group_data=groups, likelihood=likelihood)
        model.fit(y=data[response].to_numpy(float), X=x)
        yield "ml", -model.get_current_neg_log_likelihood()

    return run


def statsmodels(formula, data):
    import statsmodels.formula.api as models

    response, fixed, random = _parts(formula)
    top = min(random, key=lambda term: data.groupby(term[1].split(":")).ngroups)
    inner = [group for _, group in random if group != top[1]]
    if any(
        data.groupby(group.split(":"))[top[1].split(":")[0]].nunique().max() > 1 for group in inner
    ):
        raise NotImplementedError("crossed factors need a dense matrix")

    def run():
        nested = {group: f"0 + C({group.split(':')[-1]})" for group in inner} or None
        text = f"{response} ~ {' + '.join(fixed)}"
        model = models.mixedlm(
            text, data, groups=top[1], re_formula=top[0] or "1", vc_formula=nested
        )
        yield "fit", model.fit().llf

    return run


def main(name, formula, path, runs, *option):
    warnings.simplefilter("ignore")
    data = pd.read_parquet(path)
    run = globals()[name.replace("-", "_")](formula, data, *option)
    print("{}", flush=True)
    for _ in range(int(runs)):
        # A large fit's memory is not given back until its cycles are collected.
        gc.collect()
        start, seconds = time.perf_counter(), {}
        for stage, value in run():
            seconds[stage], loglik = time.perf_counter() - start, value
        # Unlike getrusage, this does not count the memory of the parent before exec.
        peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024
        print(
            json.dumps({"seconds": seconds, "loglik": float(loglik), "megabytes": peak}), flush=True
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
