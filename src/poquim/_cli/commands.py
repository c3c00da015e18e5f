"""The commands, with their flags and help."""

from pathlib import Path
from typing import Annotated, Literal

from cyclopts import App, Parameter

from poquim._common.errors import PoquimError, collecting
from poquim._common.version import VERSION

app = App(
    name="poquim",
    help="Mixed models, with inference for variances that does not assume normality.",
    version=VERSION,
    help_format="plaintext",
    default_parameter=Parameter(negative=()),
    result_action="return_value",
)
Repeated = Annotated[list[str] | None, Parameter(allow_leading_hyphen=True)]


@app.command
def fit(
    file: Annotated[str, Parameter(allow_leading_hyphen=True)],
    formula: str,
    /,
    *,
    family: Literal[
        "gaussian", "binomial", "poisson", "negative_binomial", "gamma", "beta"
    ] = "gaussian",
    link: str | None = None,
    nodes: int | None = None,
    ml: bool = False,
    cov: Literal["robust", "kurtosis", "poquim", "gaussian", "model"] = "robust",
    ci: Repeated = None,
    test: Repeated = None,
    statistic: Literal["region", "lr", "wald"] = "region",
    level: float = 0.95,
    no_intervals: bool = False,
    weights: str | None = None,
    known_variance: str | None = None,
    known_covariance: str | None = None,
    residual_by: str | None = None,
    correlation: str | None = None,
    pedigree: Repeated = None,
    kinship: Repeated = None,
    solver: Literal["auto", "exact", "iterative"] = "auto",
    anova: bool = False,
    means: Repeated = None,
    at: Repeated = None,
    mean_weights: Literal["equal", "proportional"] = "equal",
    trend: str | None = None,
    predict: str | None = None,
    observation: bool = False,
    scale: Literal["link", "response", "population"] | None = None,
    effects: Path | None = None,
    json: bool = False,
    report: Path | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    missing: Repeated = None,
    sheet: str | None = None,
) -> None:
    """Fit a model to a file.

    Parameters
    ----------
    file
        CSV or TSV (perhaps gzipped), xlsx, Parquet, Feather, Stata, SPSS or SAS; - for standard
        input.
    formula
        As in lme4, in quotes: "y ~ x + (1 | g)". For several traits, start with cbind(y1, y2).
    family
        The law of the response given the effects.
    link
        For binomial or beta: logit (the default), probit or cloglog. The others have log.
    nodes
        For a family: the nodes of quadrature, or 1 for Laplace's approximation. By default, enough.
    ml
        Use maximum likelihood instead of REML, as a family always does.
    cov
        The covariance behind standard errors, intervals and tests. model is gaussian.
    ci
        A quantity to give an interval for, such as "icc(g)". Repeatable.
    test
        A hypothesis to test, such as "var(g) = 0". Repeatable.
    statistic
        For --test: the test that agrees with the intervals, the scaled likelihood ratio, or Wald's.
    level
        The level of the intervals.
    no_intervals
        Skip the components' intervals.
    weights
        A column of prior weights, as in lme4, or of a proportion's trials.
    known_variance
        A column of known sampling variances, for a meta-analysis or small areas.
    known_covariance
        A file with the sampling covariance of the rows: a square matrix in their order. To match
        them by label, name the labels' column in its top left cell.
    residual_by
        A factor whose levels each have their own residual variance.
    correlation
        How residuals are correlated within a subject g: "ar1(time | g)", "cs(g)" or
        "us(visit | g)". With --known-variance, an assumed one, as in "cs(study, 0.6)".
    pedigree
        TERM=FILE: a table of id, sire and dam, or a PLINK .fam, for a grouping factor. Repeatable.
    kinship
        TERM=FILE: a square matrix, or GCTA's or PLINK's, for a grouping factor. Repeatable.
    solver
        How crossed or related terms are solved. auto is exact unless that would be slow.
    anova
        Add type III F tests of the fixed terms.
    means
        A factor, "a * b" or "factor | by", to give marginal means and their pairs for. Repeatable.
    at
        For --means: NAME=VALUE sets a covariate or an exposure, or keeps only some levels. Separate
        several values by commas. Repeatable.
    mean_weights
        For --means: whether the other factors' levels count equally, or by their rows.
    trend
        For --means: a covariate, whose slope in each level is given instead.
    predict
        A file of new rows to predict, with their errors.
    observation
        For --predict: give the errors of new measurements, as a forecast needs, and not those of
        their expected values.
    scale
        For --means and --predict: response undoes a link or a transform of the response, and
        population averages over the groups too.
    effects
        Also write the predicted random effects to this CSV file.
    json
        Print one JSON object instead of the summary.
    report
        Also write a self-contained HTML report to this path.
    separator
        The character between cells, or tab or space. Guessed by default.
    decimal
        The decimal mark, . or , (the other may separate thousands). Guessed by default.
    encoding
        The text encoding, such as cp1250. Guessed by default.
    header
        The line number of the header. Guessed by default.
    missing
        A spelling of a missing value, in place of NA and the like. Repeatable.
    sheet
        The sheet of a workbook.
    """
    from poquim._api.from_files import Options, Request, Source, analyse_files

    source = Source(
        file,
        formula,
        {
            "method": "ml" if ml else None,
            "family": family,
            "link": link,
            "nodes": nodes,
            "solver": solver,
        },
        Options(separator, decimal, encoding, header, missing, sheet),
        {"weights": weights, "known_variance": known_variance, "residual_by": residual_by},
        _by_term("--pedigree", pedigree),
        _by_term("--kinship", kinship),
        correlation,
        known_covariance,
    )
    request = Request(
        cov=cov,
        level=level,
        intervals=not no_intervals,
        quantities=ci or (),
        tests=test or (),
        statistic=statistic,
        anova=anova,
        means=means or (),
        at=_at(at),
        mean_weights=mean_weights,
        trend=trend,
        predict=predict,
        observation=observation,
        scale=scale,
        json=json,
        effects=effects,
        report=report,
    )
    print(analyse_files(source, request))


def _by_term(flag: str, given: list[str] | None) -> dict[str, str]:
    pairs = [each.partition("=")[::2] for each in given or ()]
    if not all(term and path for term, path in pairs) or len(dict(pairs)) < len(pairs):
        raise PoquimError(
            f"{flag} takes TERM=FILE, once for each term, as in animal=relatives.csv."
        )
    return dict(pairs)


def _at(given: list[str] | None) -> dict[str, list[str]]:
    pairs = [each.rpartition("=")[::2] for each in given or ()]
    if not all(name and values for name, values in pairs) or len(dict(pairs)) < len(pairs):
        raise PoquimError("--at takes NAME=VALUE, once for each name, as in age=8,14.")
    return {name.strip(): [v.strip() for v in values.split(",")] for name, values in pairs}


@app.command
def demo() -> None:
    """Fit two bundled data sets, one with slopes and one crossed."""
    import poquim
    from poquim._api.from_files import summarise

    examples = {
        "sleepstudy": ("Reaction ~ Days + (Days | Subject)", []),
        "Penicillin": ("diameter ~ 1 + (1 | plate) + (1 | sample)", ["icc(plate)"]),
    }
    with collecting():
        for name, (formula, quantities) in examples.items():
            fitted = poquim.fit(formula, poquim.datasets.load(name))
            print(f"== {name} ==\n{summarise(fitted, quantities)}\n")
    print('For your own data: poquim fit FILE "y ~ x + (1 | g)"')


@app.command
def simulate(
    study: Literal["real", "coverage", "raters", "size", "paper"],
    /,
    *,
    replicates: int | None = None,
    tables: Annotated[list[str] | None, Parameter(consume_multiple=True)] = None,
    only: Repeated = None,
    seed: int = 2005,
    jobs: int | None = None,
    scheduler: str | None = None,
    csv: bool = False,
) -> None:
    """Run a simulation study. The result depends on the seed, and not on the workers.

    Parameters
    ----------
    study
        real: coverage when whole groups of public data are resampled. coverage: the same in
        simulated designs, sizes and laws. raters: the ICC's interval with few raters. size: of the
        tests, zero variances included. paper: Tables 1 to 8 of Jiang (2005).
    replicates
        Samples in each cell. By default 800 for real, 500 for coverage, 1,000 for raters, 2,000 for
        size, and 10,000 for paper (2,000 at 200 x 200).
    tables
        The paper's tables to reproduce, such as 1 5. All by default.
    only
        Keep only the settings whose name holds this text, such as "one-way I-". Repeatable.
    seed
        The random seed.
    jobs
        Worker processes. All cores by default.
    scheduler
        The address of a Dask scheduler to run on instead.
    csv
        Print CSV instead of tables.
    """
    from poquim._studies.command import run_study

    print(run_study(study, replicates, tables, only, seed, jobs, scheduler, csv))
