"""Terms whose levels are relatives, by a pedigree or a kinship matrix."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._common.memory import check_memory
from poquim._common.phrases import listing, nearest
from poquim._design.groups import Grouping, Relatives
from poquim._design.identifiers import Identifiers, check_unrounded
from poquim._design.relatives.kinship import Kinship
from poquim._design.relatives.pedigree import Pedigree
from poquim._design.scaling import binary_unit
from poquim._design.term import Term

Relationship = Pedigree | Kinship
# The arrays of the size of a kinship term's Z that a fit with its covariances holds at once.
ROW_COPIES = 5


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


def merged_as_relatives(codes: Array, labels: pd.Index, related: Relationship) -> Array:
    """The rows' codes (N,), with one for all labels that match one member, as 'A1' and 'A1 '."""
    if labels.dtype.kind != "O":
        return codes
    members = related._ids if isinstance(related, Pedigree) else related.ids
    places, own = members.find(Identifiers.of(labels)), np.arange(len(labels))
    _, first, same = np.unique(places, return_index=True, return_inverse=True)
    out: Array = np.append(np.where(places < 0, own, first[same]), -1)[codes]
    return out


def relate(
    term: Term, grouping: Grouping, related: Relationship, cautions: list[str]
) -> tuple[Term, Grouping]:
    """The term and its grouping, with every relative as a level, recorded or not.

    What a reader should know of the relationships is added to the `cautions`.
    """
    if isinstance(related, Pedigree):
        members, source, said = related._ids, "pedigree", related._cautions
    else:
        members, source, said = related.ids, "kinship matrix", related.repairs
    labels = grouping.labels[0][grouping.places[0]]
    places, matched = _places_among(members, labels, term.group, source)
    cautions += [*said, *matched]
    codes = places[term.codes]
    if isinstance(related, Pedigree):
        relatives = Relatives(members, 1 + related._inbreeding, None)
        term = replace(term, levels=len(members), codes=codes, mendelian=related._mendelian)
    else:
        cautions += related.scale_cautions(term.group, codes)
        term, relatives = _on_eigenvectors(term, codes, related)
    everyone = (np.arange(len(members)),)
    return term, Grouping(grouping.columns, (members.like(labels),), everyone, relatives)


def _on_eigenvectors(term: Term, codes: Array, kinship: Kinship) -> tuple[Term, Relatives]:
    """A term whose rows are the members `codes` (N,), with its effects on the eigenvectors."""
    squares = np.bincount(codes, (term.values**2).sum(axis=0), len(kinship.ids))
    recorded = np.flatnonzero(squares)
    check_memory(
        8 * len(recorded) * (ROW_COPIES * len(codes) + 3 * len(kinship.ids)),
        f"The kinship term for '{term.group}', with {len(codes):,} rows of {len(recorded):,} "
        "members,",
        "Try fewer members, or the mean of each one's records.",
    )
    loadings = kinship.loadings(squares)
    if not loadings.shape[1]:
        raise PoquimError(f"The kinship matrix is zero for all records of '{term.group}'.")
    # The solver works best with a diagonal near 1, whatever the scale of the matrix.
    diagonal = kinship.matrix.diagonal()
    unit = binary_unit(np.sqrt(np.abs(diagonal[codes])), len(codes))
    term = replace(term, values=term.values / unit, transform=term.transform / unit)
    # A member whose values are all zero may take any other's code.
    codes = np.minimum(np.searchsorted(recorded, codes), len(recorded) - 1)
    own = loadings if len(recorded) == len(loadings) else loadings[recorded]
    term = replace(term, levels=loadings.shape[1], codes=codes, loadings=own)
    return term, Relatives(kinship.ids, diagonal.copy(), loadings)


def _places_among(
    members: Identifiers, labels: pd.Index, group: str, source: str
) -> tuple[Array, list[str]]:
    """The place of each of a group's labels among the members, who must include them all.

    The list has any caution about how they were matched.
    """
    check_unrounded(f"Column '{group}'", labels)
    wanted = Identifiers.of(labels)
    places = members.find(wanted)
    if len(absent := wanted[places < 0]):
        alike = members.near_misses(absent)
        advice = "Add them, or leave their rows out."
        raise PoquimError(
            f"'{group}' has {len(absent):,} level(s) with records that are not in the {source}: "
            f"{listing(absent.spelled)}. "
            + (f"Case, spacing and zeros count: {alike}." if alike else advice)
        )
    return places, members.padding_cautions(wanted, places, f"the levels of '{group}'")
