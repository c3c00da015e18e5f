"""The report: one HTML page that needs nothing else."""

import base64
import io
from collections.abc import Sequence

from poquim._common.version import VERSION
from poquim._report.findings import Findings
from poquim._report.html import element, summary_html
from poquim._report.plots.figure import Section, draw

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


def methods_sentence(findings: Findings) -> str:
    """A few sentences on the model and its intervals, for a paper to quote."""
    method = findings.method
    limits = "are the ranges over a region on each term's chi-squared scale, with that covariance"
    if findings.estimator.trusts_likelihood:
        limits = "invert a likelihood ratio test"
    detail = f" ({method.detail})" if method.detail else ""
    fixed = "Satterthwaite's degrees of freedom"
    if not findings.estimator.has_degrees:
        fixed = "the normal law"
    if findings.estimator.has_clusters:
        fixed = f"the larger of the model's and a CR2 sandwich's standard error, with {fixed}"
    fitted = (
        f"We fitted the {findings.model_name} {findings.title} to {findings.nobs:,} observations "
        f"by {method.full_name}{detail}, with poquim {VERSION}."
    )
    if findings.dependence is not None:
        fitted += f" The residuals had {findings.dependence}."
    intervals = f"{100 * findings.level:g}% intervals"
    if not findings.components:
        return f"{fitted} The {intervals} of the fixed effects use {fixed}."
    return (
        f"{fitted} Standard errors for the variance components {findings.estimator.description}. "
        f"Their {intervals} {limits}, and those of the fixed effects use {fixed}."
    )


def report_page(findings: Findings, source: str, sections: Sequence[Section]) -> str:
    """`source` says where the data came from."""
    parts = [_HEAD, element("title", findings.formula), element("h1", "Variance components report")]
    parts += [element("p", f"{source} Made with poquim {VERSION}.")]
    parts += [summary_html(findings), element("h2", "Plots")]
    for section in sections:
        picture = io.BytesIO()
        draw([section]).savefig(picture, format="png", dpi=150, metadata={"Software": None})
        data = base64.b64encode(picture.getvalue()).decode()
        parts.append(f'<img alt="{section.title}" src="data:image/png;base64,{data}">')
    parts += [
        element("h2", "Methods, to quote"),
        element("blockquote", methods_sentence(findings)),
        "</html>\n",
    ]
    return "\n".join(parts)
