"""The report: one HTML page that needs nothing else."""

import base64
import io
import os
import secrets
from pathlib import Path

from poquim import __version__
from poquim._errors import PoquimError
from poquim._inference.interval import Intervals
from poquim._report.findings import Findings
from poquim._report.html import element, summary_html
from poquim._report.plots import KINDS, draw

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
body { font: 15px/1.45 system-ui, sans-serif; max-width: 56em; margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.5em } h2 { font-size: 1.2em; margin-top: 1.6em }
img { max-width: 100%; margin-bottom: 1em }
blockquote { margin: 0; padding: .1em 1em; border-left: 3px solid #888 }
.poquim { overflow-x: auto }
</style>"""
_PICTURES = {
    "components": "Each variance component with its robust and its normal-theory interval",
    "qq": "A normal Q-Q plot for the residual and for each random effect",
    "effects": "The predicted random effects in order, with their uncertainty",
}
_ERRORS = {
    "robust": "do not assume normality: they use the quasi-information of Jiang (2005, Annals of "
    "Statistics), with each term's kurtosis estimated from decorrelated residuals",
    "poquim": "do not assume normality: they use the partially observed quasi-information matrix "
    "of Jiang (2005, Annals of Statistics)",
    "gaussian": "assume normality",
}


def methods_sentence(findings: Findings) -> str:
    method = {"reml": "restricted maximum likelihood", "ml": "maximum likelihood"}[findings.method]
    test = "likelihood ratio" if findings.cov == "gaussian" else "scaled likelihood ratio"
    return (
        f"We fitted the linear mixed model {findings.formula} to {findings.nobs:,} observations by "
        f"{method}, with poquim {__version__}. Standard errors for the variance components "
        f"{_ERRORS[findings.cov]}. Their {100 * findings.level:g}% intervals invert a {test} test, "
        "and those of the fixed effects use Satterthwaite's degrees of freedom."
    )


def report_page(findings: Findings, intervals: Intervals) -> str:
    parts = [_HEAD, element("title", findings.formula), element("h1", "Variance components report")]
    parts += [summary_html(findings), element("h2", "Plots")]
    for kind in KINDS:
        picture = io.BytesIO()
        draw(intervals, kind, findings.level).savefig(
            picture, format="png", dpi=150, metadata={"Software": None}
        )
        data = base64.b64encode(picture.getvalue()).decode()
        parts.append(f'<img alt="{_PICTURES[kind]}" src="data:image/png;base64,{data}">')
    parts += [
        element("h2", "Methods, to quote"),
        element("blockquote", methods_sentence(findings)),
        "</html>\n",
    ]
    return "\n".join(parts)


def write_whole(path: Path, text: str) -> None:
    """Write beside the target and then rename, so that a failure leaves what was there."""
    path = path.resolve()
    draft = path.with_name(f".poquim-{secrets.token_hex(6)}.tmp")
    try:
        with draft.open("x", encoding="utf-8") as file:
            try:
                file.write(text)
                file.close()
                os.replace(draft, path)
            finally:
                draft.unlink(missing_ok=True)
    except OSError as error:
        raise PoquimError(f"Cannot write '{path}': {error.strerror}.") from None
