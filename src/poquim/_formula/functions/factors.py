"""Functions that make factors, or rearrange their levels."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd

from poquim._common.phrases import listing, nearest
from poquim._formula.call import FALSE, TRUE, Call, offers
from poquim._formula.functions.contrasts import polynomial_contrast
from poquim._formula.values import CONTRAST, FACTOR, LOGICAL, NUMBER, ORDERED, Unfit, Value

# R widens the range of cut(x, n) by this share, so that the ends fall inside.
MARGIN = 1e-3
MOST_LEVELS = 10_000


def _on_levels(x: Value, levels: Value) -> Value:
    """On the levels that the formula lists. R would make any other value missing, unsaid."""
    words = levels.as_factor().labels[levels.as_factor().data] if x.kind == LOGICAL else None
    listed = pd.Index(levels.words("levels") if words is None else words, dtype=object)
    if not listed.is_unique:
        raise Unfit(f"`levels` has {listing(listed[listed.duplicated()])} twice.")
    factor = x.as_factor()
    if left_out := [label for label in factor.used().labels if label not in listed]:
        raise Unfit(f"the data have the level(s) {listing(left_out)}, which `levels` leaves out.")
    return factor.relabelled(listed)


def _renamed(factor: Value, labels: Value) -> Value:
    """Levels that get the same label are merged."""
    words = labels.words("labels")
    if len(words) != len(factor.labels):
        raise Unfit(f"there are {len(words)} labels for the levels {listing(factor.labels)}.")
    merged = Value.text(words)
    return replace(factor, data=np.append(merged.data, -1)[factor.data], levels=merged.labels)


def _as_ordered(factor: Value) -> Value:
    return replace(factor, kind=ORDERED, contrast=polynomial_contrast())


@offers("factor", "droplevels", reading="labels")
def _factor(
    call: Call,
    x: Value,
    levels: Value | None = None,
    labels: Value | None = None,
    *,
    ordered: Value | None = None,
) -> Value:
    out = _on_levels(x, levels) if levels else call.on_learned_levels(x.as_factor().used())
    out = _renamed(out, labels) if labels else out
    if ordered is None:
        return out
    return _as_ordered(out) if ordered.flag("ordered") else replace(out, kind=FACTOR, contrast=None)


@offers("as.factor", "as_factor", reading="labels")
def _as_factor(call: Call, x: Value) -> Value:
    return call.on_learned_levels(x.as_factor())


@offers("ordered", "as.ordered", reading="labels")
def _ordered(
    call: Call, x: Value, levels: Value | None = None, labels: Value | None = None
) -> Value:
    return _factor(call, x, levels, labels, ordered=TRUE)


@offers("relevel", reading="labels")
def _relevel(call: Call, x: Value, ref: Value) -> Value:
    """As in R, a number is the position of the level."""
    factor = call.on_learned_levels(x.as_factor())
    levels = factor.labels
    if ref.kind == NUMBER:
        first = levels[ref.whole("ref, unless it is in quotes,", 1, len(levels)) - 1]
    else:
        word = ref.word("ref")
        first = word.capitalize() if word not in levels and word in ("TRUE", "FALSE") else word
    if first not in levels:
        raise Unfit(f"there is no level '{first}'. {nearest(first, levels)}")
    return factor.relabelled(levels.drop(first).insert(0, first))


@offers("C", reading="labels")
def _with_contrast(
    call: Call,
    object: Value,
    contr: Value | None = None,
    *,
    contrasts: Value | None = None,
    levels: Value | None = None,
    spans_intercept: Value = TRUE,
) -> Value:
    factor = _on_levels(object, levels) if levels else call.on_learned_levels(object.as_factor())
    chosen = contr or contrasts
    if chosen is not None and chosen.kind != CONTRAST:
        raise Unfit("the second argument must be a contrast, such as contr.sum.")
    contrast = factor.contrast if chosen is None else chosen.contrast
    return replace(factor, contrast=contrast, spans=spans_intercept.flag("spans_intercept"))


@offers("hashed", reading="labels")
def _hashed(_: Call, data: Value, levels: Value) -> Value:
    from formulaic.transforms.hashed import md5_to_int

    count, text = levels.whole("levels", 1, MOST_LEVELS), data.as_text()
    buckets = np.array([*(md5_to_int(label) % count for label in text.labels), -1])
    names = pd.Index(map(str, range(count)), dtype=object)
    return Value(FACTOR, buckets[text.data], names, data.per_row, spans=False)


@offers("cut")
def _cut(
    call: Call,
    x: Value,
    breaks: Value,
    labels: Value | None = None,
    include_lowest: Value = FALSE,
    right: Value = TRUE,
) -> Value:
    values, closed_right = x.vector(), right.flag("right")
    bounds = call.learn(lambda: _bounds(values, breaks))
    codes = np.searchsorted(bounds, values, side="left" if closed_right else "right") - 1
    spelled = next(s for s in (_spelled(bounds, n) for n in range(3, 18)) if len(set(s)) == len(s))
    opening, closing = "(]" if closed_right else "[)"
    names = [f"{opening}{a},{b}{closing}" for a, b in itertools.pairwise(spelled)]
    if include_lowest.flag("include.lowest"):
        end = 0 if closed_right else len(names) - 1
        codes[values == bounds[0 if closed_right else -1]] = end
        names[end] = f"[{names[end][1:-1]}]"
    outside = ((codes < 0) | (codes == len(names))) & ~x.missing
    if outside.any():
        raise Unfit(
            f"the value {values[outside][0]:g} is outside the breaks. Widen them, say with -Inf "
            "and Inf, or add include.lowest=TRUE."
        )
    out = Value(FACTOR, np.where(x.missing, -1, codes), pd.Index(names, dtype=object), x.per_row)
    if labels is not None and labels.kind == LOGICAL:
        return Value(NUMBER, np.where(x.missing, np.nan, codes + 1.0), per_row=x.per_row)
    return _renamed(out, labels) if labels else out


def _bounds(values: np.ndarray, breaks: Value) -> np.ndarray:
    if len(given := breaks.constants("breaks")) > 1:
        if len(np.unique(given)) < len(given):
            raise Unfit("the breaks must be distinct.")
        return np.sort(given)
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    if not 0 < high - low < np.inf:
        raise Unfit("the values must vary, and be finite.")
    out = np.linspace(low, high, breaks.whole("breaks", 2, MOST_LEVELS) + 1)
    out[[0, -1]] += MARGIN * (high - low) * np.array([-1, 1])
    return out


def _spelled(bounds: np.ndarray, digits: int) -> list[str]:
    return [f"{bound:.{digits}g}".replace("inf", "Inf") for bound in bounds]
