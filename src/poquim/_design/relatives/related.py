"""Terms whose levels are relatives, by a pedigree or a kinship matrix."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._common.phrases import listing, nearest
from poquim._design.groups import Grouping, Relatives
from poquim._design.identifiers import like, match, spellings
from poquim._design.relatives.kinship import Kinship
from poquim._design.relatives.pedigree import Pedigree
from poquim._design.term import Term

Relationship = Pedigree | Kinship


def check_related(related: object, groups: list[str]) -> dict[str, Relationship]:
    """The user's `related`, for a formula with these grouping factors."""
    if related is None:
        return {}
    if not isinstance(related, Mapping):
        raise PoquimError(
            'related must be a dict from a grouping factor to its relationships, as in {"animal": '
            f"poquim.pedigree(...)}}, not {type(related).__name__}."
        )
    out: dict[str, Relationship] = {}
    for name, given in related.items():
        if name not in groups or ":" in name:
            raise PoquimError(
                f"related names '{name}', but the formula has no term grouped by that column "
                f"alone, such as (1 | {name}). {nearest(str(name), set(groups) - {name})}"
            )
        if not isinstance(given, Pedigree | pd.DataFrame):
            raise PoquimError(
                f"related['{name}'] must come from poquim.pedigree, or be a kinship matrix as a "
                f"pandas DataFrame labelled on both axes, not {type(given).__name__}."
            )
        out[name] = given if isinstance(given, Pedigree) else Kinship.of(given, name)
    return out


def relate(term: Term, grouping: Grouping, related: Relationship) -> tuple[Term, Grouping]:
    """The term and its grouping, with every relative as a level, recorded or not."""
    if term.width > 1:
        raise PoquimError(
            f"{term.label} has correlated effects, which a pedigree or kinship term cannot have. "
            "Write || for |."
        )
    members = related._ids if isinstance(related, Pedigree) else related.ids
    labels = grouping.labels[0][grouping.places[0]]
    places = match(members, spellings(labels))
    if (places < 0).any():
        source = "pedigree" if isinstance(related, Pedigree) else "kinship matrix"
        raise PoquimError(
            f"'{term.group}' has {np.count_nonzero(places < 0):,} level(s) with records that are "
            f"not in the {source}: {listing(spellings(labels[places < 0]))}. Add them, or leave "
            "their rows out."
        )
    codes = places[term.codes]
    if isinstance(related, Pedigree):
        relatives = Relatives(members, 1 + related._inbreeding, None)
        term = replace(term, levels=len(members), codes=codes, mendelian=related._mendelian)
    else:
        values: Array = term.values[0]
        loadings = related.loadings(np.bincount(codes, values**2, len(members)))
        if not loadings.shape[1]:
            raise PoquimError(f"The kinship matrix is zero for all records of '{term.group}'.")
        relatives = Relatives(members, related.matrix.diagonal().copy(), loadings)
        general = loadings[codes] * values[:, None]
        term = replace(term, levels=loadings.shape[1], general=general, kinship=True)
    everyone = (np.arange(len(members)),)
    return term, Grouping(grouping.columns, (like(members, labels),), everyone, relatives)
