"""What a response that lacks some rows can estimate, in the coding that all responses share."""

from collections.abc import Iterator

import numpy as np

from poquim._common.arrays import Array
from poquim._common.phrases import listing
from poquim._design.design import Design
from poquim._design.model import Model
from poquim._design.scaling import orthogonalise
from poquim._quantities.catalogue import Catalogue


def lost_names(whole: Catalogue, part: Design, rows: Array) -> set[str]:
    """The names, such as coef(x) and sd(g), that the `whole` design estimates and `part` cannot.

    The part has the whole's coding, on the marked `rows` (N,) of it. It may have a coefficient of
    the same name with another meaning, as when the reference level has no rows.
    """
    design, basis = whole.design, whole.design.fixed
    # Each coefficient of the whole has taken up its share of the columns that the whole dropped.
    combinations = np.zeros((len(design.all_fixed_names), len(basis.kept)))
    combinations[basis.kept], combinations[basis.dropped] = np.eye(len(basis.kept)), basis.aliases
    estimable = part.fixed.estimable(combinations)
    out = {f"coef({name})" for name in np.array(design.fixed_names)[~estimable]}
    effects = set(_lost_effects(design, part, rows))
    for c in design.components:
        if c.name not in part.component_names or {(c.term, c.first), (c.term, c.second)} & effects:
            out |= {c.name, f"{'sd' if c.is_variance else 'cor'}({c.subject})"}
    return out


def _lost_effects(whole: Design, part: Design, rows: Array) -> Iterator[tuple[int, str]]:
    """Each correlated effect, with its term's number, that the rows confound with the others."""
    intact = {(term.group, term.effects) for term in part.terms}
    for t, term in whole.numbered.items():
        if term.width > 1 and (term.group, term.effects) not in intact:
            columns = whole.plain_values(t)
            # Undoing the scaling leaves rounding where a column was zero.
            columns[np.abs(columns) < 1e-10 * np.abs(columns).max(axis=1, keepdims=True)] = 0.0
            estimable = orthogonalise(columns[:, rows], None).estimable(np.eye(term.width))
            yield from ((t, effect) for effect in np.array(term.effects)[~estimable].tolist())


def lost_caution(model: Model, names: list[str]) -> str:
    """The caution that a response's model cannot estimate these rows of the table, and why."""
    assert model.recipe is not None
    lacking = []
    for i, rows in model.recipe.levels.items():
        variable = model.recipe.fixed.variables[i]
        assert variable.levels is not None
        if len(absent := variable.levels[np.bincount(rows, minlength=variable.size) == 0]):
            lacking.append(f"the level(s) {listing(absent)} of '{variable.label}'")
    why = f"it has no rows in {' or '.join(lacking)}" if lacking else "it lacks rows that they need"
    return f"This response cannot estimate {listing(names, 20)}, which are NaN: {why}."
