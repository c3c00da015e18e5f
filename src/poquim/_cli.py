"""The command line. Numerical libraries are imported inside the commands, to keep --help quick."""

import contextlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import App, CycloptsError, Parameter

from poquim import __version__
from poquim._errors import PoquimError, PoquimWarning, printable, require

app = App(
    name="poquim",
    help="Linear mixed models, with inference for variances that does not assume normality.",
    version=__version__,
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
    ml: bool = False,
    cov: Literal["robust", "poquim", "gaussian"] = "robust",
    ci: Repeated = None,
    test: Repeated = None,
    statistic: Literal["lr", "wald"] = "lr",
    level: float = 0.95,
    no_intervals: bool = False,
    weights: str | None = None,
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
        CSV or TSV (perhaps gzipped), xlsx, Parquet, Stata, SPSS or SAS; - for standard input.
    formula
        As in lme4, in quotes: "y ~ x + (1 | g)".
    ml
        Use maximum likelihood instead of REML.
    cov
        The covariance of the components.
    ci
        A quantity to give an interval for, such as "icc(g)". Repeatable.
    test
        A hypothesis to test, such as "var(g) = 0". Repeatable.
    statistic
        The scaled likelihood ratio or Wald's statistic, for --test.
    level
        The level of the intervals.
    no_intervals
        Skip the components' intervals, which take most of the time.
    weights
        A column of prior weights, as in lme4.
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
    import poquim
    from poquim._design.formula import parse_formula
    from poquim._reading.files import read_file
    from poquim._reading.grid import Options
    from poquim._report.as_json import as_json
    from poquim._report.summary import Summary

    wanted = parse_formula(formula).words | {weights or ""} - {""}
    if report is not None:
        _check_report(report, file)
    table = read_file(file, wanted, Options(separator, decimal, encoding, header, missing, sheet))
    fitted = poquim.fit(formula, table, "ml" if ml else "reml", weights=weights)
    tests = [fitted.test(hypothesis, cov, statistic) for hypothesis in test or ()]
    findings = fitted._findings(cov, level, not no_intervals, ci or (), tests)
    if report is not None:
        from poquim._report.page import report_page, write_whole

        write_whole(report, report_page(findings, fitted._intervals))
    print(as_json(findings) if json else Summary.of(findings))


def _check_report(report: Path, file: str) -> None:
    require("matplotlib", "plot", "--report")
    with contextlib.suppress(OSError):
        source = os.fstat(sys.stdin.fileno()) if file == "-" else os.stat(file)
        if os.path.samestat(source, report.stat()):
            raise PoquimError(
                f"The report would overwrite the input '{report}'. Choose another name."
            )
    taken = os.path.exists(report) and not os.path.isfile(report)
    if taken or not os.path.isdir(report.resolve().parent):
        raise PoquimError(f"Cannot write '{report}': it must be a file in a folder that exists.")


@app.command
def demo() -> None:
    """Fit two bundled data sets, one with slopes and one crossed."""
    import poquim
    from poquim._report.summary import Summary

    examples = {
        "sleepstudy": ("Reaction ~ Days + (Days | Subject)", []),
        "Penicillin": ("diameter ~ 1 + (1 | plate) + (1 | sample)", ["icc(plate)"]),
    }
    with warnings.catch_warnings(action="ignore", category=PoquimWarning):
        for name, (formula, quantities) in examples.items():
            fitted = poquim.fit(formula, poquim.datasets.load(name))
            summary = Summary.of(fitted._findings("robust", 0.95, True, quantities))
            print(f"== {name} ==\n{summary}\n")
    print('For your own data: poquim fit FILE "y ~ x + (1 | g)"')


@app.command
def simulate(
    study: Literal["paper", "coverage", "size"],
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
        paper: Tables 1 to 8 of Jiang (2005). coverage: of the intervals, over designs, sizes and
        laws. size: of the tests, zero variances included.
    replicates
        Samples in each cell. By default 10,000 for paper (2,000 at 200 x 200), 500 for coverage and
        2,000 for size.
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


def main(arguments: Sequence[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", PoquimWarning)
            app(arguments, exit_on_error=False, print_error=False)
        sys.stdout.flush()
    except (PoquimError, CycloptsError) as error:
        _say("error", str(error))
        sys.exit(2)
    except MemoryError:
        _say("error", "Out of memory. Try fewer crossed levels, fixed effects or rows.")
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)
    except BrokenPipeError:
        # The reader, such as `head`, has gone; keep Python's last flush quiet too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    for message in dict.fromkeys(str(each.message) for each in caught):
        _say("warning", message)


def _say(kind: str, message: str) -> None:
    print(f"poquim: {kind}: {printable(message.strip())}", file=sys.stderr)
