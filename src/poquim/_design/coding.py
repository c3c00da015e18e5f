"""Turn a table's columns into model columns, and repeat that coding on new data."""

import copy
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from poquim._arrays import Array
from poquim._design.formula import Tokens, spelled
from poquim._design.functions import FUNCTIONS
from poquim._design.translate import Translator
from poquim._errors import PoquimError, listing
from poquim._reading.table import Table

Columns = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Part:
    """Some translated text of the formula, and the columns (by alias) that it reads."""

    source: str
    code: str
    columns: dict[str, tuple[str, bool]]
    labels: dict[str, str]
    arithmetic: bool

    @staticmethod
    def of(tokens: Tokens, table: Table, arithmetic: bool = False) -> "Part":
        translator = Translator(table.names)
        code = translator.expression(tokens) if arithmetic else translator.terms(tokens) or "1"
        return Part(spelled(tokens) or "1", code, translator.columns, translator.labels, arithmetic)

    def read(self, table: Table) -> dict[str, Any]:
        """Each column as numbers or categories. Arithmetic with no text in it needs numbers."""
        numeric = self.arithmetic and (
            self.code in self.columns or not re.search("['\"]", self.code)
        )
        return {
            alias: table.values(name, numeric=numeric and not factor, factor=factor)
            for alias, (name, factor) in self.columns.items()
        }

    def relabel(self, text: str) -> str:
        if not self.labels:
            return text
        pattern = "|".join(map(re.escape, sorted(self.labels, key=len, reverse=True)))
        return re.sub(pattern, lambda match: self.labels[match[0]], text)


@dataclass(frozen=True)
class Coding:
    """A part, with what its transforms and contrasts learnt from the training rows."""

    part: Part
    names: tuple[str, ...] = ()
    spec: Any = None
    state: dict[str, Any] = field(default_factory=dict)
    levels: dict[str, pd.Index] = field(default_factory=dict)


def encode(part: Part, table: Table, columns: Columns, keep: Array) -> tuple[Coding, Array]:
    """The (p, n) model columns of the kept rows. As in R, transforms see the other rows too."""
    data = dict(columns)
    for alias, values in columns.items():
        name = part.columns[alias][0]
        if isinstance(values, pd.Categorical):
            used = np.bincount(values.codes[keep], minlength=len(values.categories)) > 0
            data[alias] = values.set_categories(values.categories[used])
        elif not part.arithmetic and _stands_alone(alias, part.code) and table.is_boolean(name):
            # R codes TRUE and FALSE as a factor, which matters in interactions.
            data[alias] = _as_levels(values, pd.Index([False, True]))
    levels = {a: v.categories for a, v in data.items() if isinstance(v, pd.Categorical)}
    return _evaluate(Coding(part, levels=levels), table, data, keep)


def recode(coding: Coding, table: Table) -> Array:
    """The (p, n) model columns of new data, with NaN in rows that lack a value."""
    data = {}
    for alias, (name, factor) in coding.part.columns.items():
        if alias not in coding.levels:
            data[alias] = table.numbers(name)
            continue
        known = coding.levels[alias]
        values = table.values(name, factor=factor or known.dtype != bool)
        data[alias] = _as_levels(values, known)
        unseen = pd.isna(data[alias]) & ~pd.isna(values)
        if unseen.any():
            raise PoquimError(
                f"Column '{name}' has the level(s) {listing(pd.unique(values[unseen]))}, which the "
                f"fit has not seen. Its levels are {listing(known)}."
            )
    keep = np.ones(len(table), dtype=bool)
    for values in data.values():
        keep &= ~pd.isna(values)
    out = np.full((len(coding.names), len(table)), np.nan)
    if keep.any():
        out[:, keep] = _evaluate(copy.deepcopy(coding), table, data, keep)[1]
    return out


def _stands_alone(alias: str, code: str) -> bool:
    return not any(alias in call for call in re.findall(r"\{.*?\}(?= |\)|$)", code))


def _as_levels(values: Any, levels: pd.Index) -> pd.Categorical:
    codes, distinct = pd.factorize(values)
    place = {level: i for i, level in enumerate(levels)}
    lookup = np.array([*(place.get(value, -1) for value in distinct), -1])
    return pd.Categorical.from_codes(lookup[codes], levels)


def _evaluate(coding: Coding, table: Table, data: Columns, keep: Array) -> tuple[Coding, Array]:
    part, count = coding.part, int(keep.sum())
    spec, summands = coding.spec, list(dict.fromkeys(part.code.split(" + ")))
    plain = [alias for alias in summands if isinstance(data.get(alias), np.ndarray)]
    if part.code == "1" and not part.arithmetic:
        names, out = ["Intercept"], np.broadcast_to(1.0, (1, count))
    elif plain == [part.code] or (
        not part.arithmetic and plain == [s for s in summands if s != "1"]
    ):
        # A sum of numeric columns needs no formulaic, which would double a small fit's time.
        names = ["Intercept"] * (not part.arithmetic) + [part.labels[alias] for alias in plain]
        out = np.ones((len(names), count))
        for row, alias in enumerate(plain, len(names) - len(plain)):
            out[row] = data[alias] if count == len(keep) else data[alias][keep]
    else:
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                spec, names, out = _run(
                    coding, pd.DataFrame(data, index=range(len(keep)), copy=False), keep
                )
        except DataMismatchWarning as error:
            found = re.search(r"\{.*\}", str(error))
            raise PoquimError(
                f"A factor in '{part.source}' has the level(s) {found[0] if found else ''}, which "
                "the fit has not seen or which `levels` leaves out."
            ) from None
        except Exception as error:  # A formula is code, and can raise anything.
            detail = part.relabel(re.sub(r"\x1b\[[\d;]*m", "", str(error)).split("\n")[0])
            verb = (
                "read"
                if isinstance(error, FormulaicError) and "Unable" not in detail
                else "evaluate"
            )
            raise PoquimError(
                f"Cannot {verb} '{part.source[:200]}' in the formula: {detail}"
            ) from None
        for name, values in zip(names, out, strict=True):
            if not np.isfinite(values).all():
                bad = ~np.isfinite(values)
                raise PoquimError(
                    f"'{name}' is infinite or undefined in {bad.sum():,} row(s), the first being "
                    f"{table.where(int(np.flatnonzero(keep)[bad.argmax()]))}."
                )
    return Coding(part, tuple(names), spec, coding.state, coding.levels), out


def _run(coding: Coding, frame: pd.DataFrame, keep: Array) -> tuple[Any, list[str], Array]:
    part = coding.part
    if part.arithmetic:
        scope = {**TRANSFORMS, **FUNCTIONS, **dict(frame.items())}
        values = np.asarray(stateful_eval(part.code, scope, None, coding.state, None), dtype=float)
        if values.size != len(keep):
            raise ValueError("it must give one number for each row")
        return None, [part.source], values.reshape(1, -1)[:, keep]
    spec = coding.spec or ModelSpec(formula=part.code, na_action="ignore", output="pandas")
    dropped = set(np.flatnonzero(~keep).tolist())
    matrix = spec.get_model_matrix(frame, context=FUNCTIONS, drop_rows=dropped)
    out = np.empty(matrix.shape[::-1])
    for row, (_, column) in zip(out, matrix.items(), strict=True):
        row[:] = column.to_numpy()
    names = [part.relabel(str(name)).replace("[T.True]", "") for name in matrix.columns]
    return matrix.model_spec, names, out
