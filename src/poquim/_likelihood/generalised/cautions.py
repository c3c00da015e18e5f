"""Where a family or an approximation does not suit the data, in plain words."""

import re
from dataclasses import replace

import numpy as np
from scipy import special

from poquim._common.arrays import Array
from poquim._common.phrases import listing
from poquim._likelihood.families.protocol import Family, Observed
from poquim._likelihood.generalised.rows import Density, Rows
from poquim._likelihood.generalised.start import FixedFit, fit_fixed
from poquim._solver import Structure

# An excess gets a caution beyond this many standard errors, which chance gives once in a thousand.
SELDOM = 3.1
# It must also be large enough to matter: these times the variance, or the zeros, of the model.
OVERDISPERSED, MANY_ZEROS = 1.2, 1.1
# With fewer binary rows than this in a group, Laplace's variance is low by about 5% or more.
FEW_TRIALS = 10
# A variance above this puts half the groups' chances within a thousandth of 0 or 1.
HUGE = 100.0
# No exposure has a log this large, or logs half as far apart. Offsets that span less than the
# second figure do no harm.
HUGE_OFFSET, WIDE_OFFSET = 50.0, 2.0
# An offset's log fits far better if it adds this much log-likelihood.
FAR_BETTER = 10.0
_LOGGED = re.compile(r"(?i)log|(?<![a-z])ln")


def overdispersion(rows: Rows, modes: Density, variances: Array) -> float:
    """How many times the family's variance the rows clearly have, or else 1. See "Diagnostics".

    `variances` (N,) are those of each row's η given the data.
    """
    family, trials = rows.family, rows.observed.trials
    if family.if_overdispersed is None or _is_binary(rows):
        return 1.0
    # A row that expects few events says little, and one of a single trial nothing.
    one_trial = modes.kernel.expected_curvature() + 1e-100
    expected = one_trial * (1.0 if trials is None else trials)
    weights = rows.repeats * expected / (1 + expected) * (True if trials is None else trials > 1)
    squares = modes.kernel.slope() ** 2 * expected / one_trial**2
    seen, wanted = weights @ squares, weights @ (1 - (expected * variances).clip(0.0, 1.0))
    error = np.sqrt(weights**2 @ ((2 + 1 / expected) / np.maximum(rows.repeats, 1.0)))
    is_clear = seen > max(OVERDISPERSED * wanted, wanted + SELDOM * error) and wanted > 0
    return float(seen / wanted) if is_clear else 1.0


def overdispersion_cautions(family: Family, ratio: float, is_mixed: bool) -> list[str]:
    """A caution if the rows have this `ratio` times the variance that the family allows."""
    if ratio == 1:
        return []
    taken_up = ", and the variances take up some of it" * is_mixed
    return [
        f"The response is overdispersed: given the effects, it varies {ratio:.1f} times as "
        f"much as the {family.title} family allows. The robust errors allow for that, but the "
        f"model's errors and AIC do not{taken_up}. {family.if_overdispersed}"
    ]


def zero_cautions(rows: Rows, modes: Density, variances: Array) -> list[str]:
    """A caution if more rows than the fit expects are zero, or have no failures.

    `variances` (N,) are those of each row's η given the data, over which its chance is averaged.
    """
    family, out = rows.family, []
    if not family.is_discrete or _is_binary(rows):
        return []
    advice = "If those have a cause of their own, add a term for it"
    if family.has_trials:
        ends = {0.0: "zeros, rows with no successes", 1.0: "rows with no failures"}
    else:
        ends, advice = {0.0: "zeros"}, f'{advice}, or fit I(y > 0) with family="binomial"'
    for end, noun in ends.items():
        if not (seen := rows.repeats @ (rows.observed.y == end)):
            continue
        chances = _chances_of(end, rows, modes, variances)
        wanted = rows.repeats @ chances
        error = np.sqrt(rows.repeats @ np.abs(chances * (1 - chances)))
        if seen > max(MANY_ZEROS * wanted, wanted + SELDOM * error + 1):
            found = f"too many {noun}: {seen:,.0f}, where the fit expects about {wanted:,.0f}."
            said = f"The response has {found}", family.if_overdispersed, f"{advice}."
            out.append(" ".join(filter(None, said)))
    return out


def _chances_of(end: float, rows: Rows, modes: Density, variances: Array) -> Array:
    """Each row's chance (N,) of a response at this end of its range, where its kernel is all."""
    there = replace(rows, observed=Observed(np.full(len(variances), end), rows.observed.trials))
    spread, out = np.sqrt(np.maximum(variances, 0.0)), np.zeros(len(variances))
    for node, weight in zip(*special.roots_hermitenorm(3), strict=True):
        density = there.at(modes.eta + node * spread, modes.dispersion)
        out += weight / (2 * np.pi) ** 0.5 * np.exp(density.value)
    return out


def weight_cautions(rows: Rows) -> list[str]:
    """A caution if successes and failures are also weighted by their sum."""
    trials, repeats = rows.observed.trials, rows.repeats
    if trials is None or repeats.max() <= 1 or not (trials == repeats)[repeats > 0].all():
        return []
    return [
        "The weights are the trials, which cbind() has already given, so each trial is counted "
        "many times over. Leave out the weights."
    ]


def _is_binary(rows: Rows) -> bool:
    """Whether each row is a single trial, and so has no variance or zeros beyond its mean's."""
    trials = rows.observed.trials
    return rows.family.has_trials and (trials is None or bool((trials == 1).all()))


def laplace_cautions(rows: Rows, structure: Structure, has_choice: bool) -> list[str]:
    """A caution if Laplace's approximation meets groups of few binary rows.

    `has_choice` says that quadrature would apply.
    """
    if not rows.family.has_trials:
        return []
    trials = structure.rows if rows.weights is None else rows.weights.sum()
    sizes = {
        term.group: trials / (np.count_nonzero(term.sizes) if term.grouped else term.levels)
        for term in structure.terms.values()
    }
    if not (few := {group: size for group, size in sizes.items() if size < FEW_TRIALS}):
        return []
    advice = (
        "Leave out nodes, to use quadrature." if has_choice else "The intervals share that bias."
    )
    return [
        f"The levels of {listing(few)} hold as few as {min(few.values()):.2g} binary outcome(s) on "
        "average. With so few, Laplace's approximation gives variances that are biased low, by as "
        f"much as a half, and coefficients that are too near zero. {advice}"
    ]


def huge_variance_cautions(rows: Rows, structure: Structure, sigma: Array) -> list[str]:
    """A caution if a variance is so large that the effects all but fix most rows at an edge."""
    layout = structure.layout
    huge = [u.label for t, u in structure.terms.items() if layout.matrix(sigma, t).trace() > HUGE]
    if not huge or np.mean(rows.family.edges(rows.observed.y) != 0) < 0.5:
        return []
    return [
        f"The variance of {' and '.join(huge)} is so large on the {rows.family.link.name} scale "
        "that the effects all but separate the response. Its estimate may really be infinite, and "
        "it and the coefficients depend on the approximation, so do not rely on their size."
    ]


def offset_cautions(rows: Rows, x: Array, source: str, fixed: FixedFit) -> list[str]:
    """A caution if the offset, spelled as `source`, looks like an exposure that was not logged."""
    if not isinstance(offset := rows.offset, np.ndarray) or _LOGGED.search(source):
        return []
    low, high = offset.min(), offset.max()
    is_suspect = max(high, -low) > HUGE_OFFSET or high - low > HUGE_OFFSET / 2
    # With no intercept, an offset can fit badly by its level alone.
    has_intercept = len(x) > 0 and not np.ptp(x[0])
    if not is_suspect and has_intercept and low > 0 and high - low > WIDE_OFFSET:
        logged = fit_fixed(replace(rows, offset=np.log(offset)), x)
        is_suspect = logged.density.value.sum() > fixed.density.value.sum() + FAR_BETTER
    if not is_suspect:
        return []
    return [
        f"The offset '{source}' runs from {low:.4g} to {high:.4g}, which is too large for these "
        f"data: it is added on the {rows.family.link.name} scale. If it is an exposure, such as a "
        f"time or a population, write offset(log({source}))."
    ]
