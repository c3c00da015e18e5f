"""The names that one design defines."""

import itertools
import re

from poquim._common.arrays import Array
from poquim._common.memo import lazy
from poquim._design.components import RESIDUAL, residual_entries
from poquim._design.dependence.protocol import Dependence
from poquim._design.design import Design
from poquim._design.term import INTERCEPT
from poquim._quantities.quantity import Program
from poquim._quantities.reliability import reliability_words
from poquim._quantities.shares import share_words
from poquim._solver import Structure

_NO_RESIDUAL = "its family gives each row a variance, by the mean and by any shape."


class Vocabulary:
    """Each of the `words` has its program. `undefined` says why a function or a name has none."""

    def __init__(self, design: Design, structure: Structure, frequencies: Array | None) -> None:
        coefficients = design.fixed_names
        self.words: dict[str, Program] = {f"coef({n})": ((i,),) for i, n in enumerate(coefficients)}
        self.synonyms = {"coef((Intercept))": "coef(Intercept)"}
        self.synonyms |= {f"{k}(Residual)": f"{k}(residual)" for k in ("var", "sd", "cor", "icc")}
        self.synonyms |= {"I2": "i2"} | {
            f"R2({k})": f"r2({k})" for k in ("marginal", "conditional")
        }
        self._add_components(design)
        self.undefined: dict[str, str] = {}
        for words, undefined in (
            share_words(design, frequencies),
            reliability_words(design, structure),
        ):
            self.words |= words
            self.undefined |= undefined
        if (dependence := design.residual.dependence) is not None:
            self._explain_visits(design, dependence)
        if not design.residual.is_additive:
            self.undefined |= {f"{kind}(residual)": _NO_RESIDUAL for kind in ("var", "sd")}

    def _explain_visits(self, design: Design, dependence: Dependence) -> None:
        """Say why an unseen covariance, or a name that leaves out its visits, is undefined."""
        reason = f"{dependence.unseen_reason}, so it is not estimable."
        for c in itertools.compress(residual_entries(design.residual), design.layout.is_unseen):
            for kind, pair in itertools.product(
                ("cov", "cor"), ((c.first, c.second), (c.second, c.first))
            ):
                self.undefined[f"{kind}({', '.join([c.group, *pair])})"] = reason
        if len(dependence.visits) < 2:
            return
        first, second, *_ = dependence.visits
        groups = {c.group for c in design.components} if design.residual.traits else {RESIDUAL}
        both = f"{first}, {second}"
        for kind, visits in {"var": first, "sd": first, "cov": both, "cor": both}.items():
            for group in groups:
                self.undefined[f"{kind}({group})"] = (
                    f"name the {dependence.visit_noun}s, as in {kind}({group}, {visits})."
                )

    def _add_components(self, design: Design) -> None:
        """Add each component's name, with its `sd` or `cor` and their other spellings."""
        place = {c: i for i, c in enumerate(design.components, len(design.fixed_names))}
        variance = {(c.term, c.first): (i,) for c, i in place.items() if c.is_variance}
        for c, i in place.items():
            if c.reciprocal_name:
                self.words[c.name] = ((i,), "invert")
                continue
            if c.curve is not None:
                self.words[c.name] = ((i,), c.curve)
                continue
            self.words[c.name] = ((i,),)
            if c.is_variance:
                self.words[f"sd({c.subject})"] = ((i,), "sqrt")
                kinds, spelling = ("var", "sd"), f"{c.group}, {c.first}"
            else:
                first, second = variance[c.term, c.first], variance[c.term, c.second]
                self.words[f"cor({c.subject})"] = ((i,), first, second, "*", "sqrt", "/")
                kinds, spelling = ("cov", "cor"), f"{c.group}, {c.second}, {c.first}"
            self.synonyms |= {f"{kind}({spelling})": f"{kind}({c.subject})" for kind in kinds}

    @lazy
    def _spellings(self) -> dict[str, str]:
        known = {other: word for other, word in self.synonyms.items() if word in self.words}
        return known | {word: word for word in self.words}

    def match(self, text: str) -> tuple[str, int] | None:
        """The name that `text` starts with, and its length there. Names may hold any character."""
        exact = [s for s in self._spellings if text.startswith(s)]
        if exact:
            return self._spellings[max(exact, key=len)], max(map(len, exact))
        loose = {_squeezed(spelling): word for spelling, word in self._spellings.items()}
        for end in (m.end() for m in re.finditer(r"\)", text)):
            if (word := loose.get(_squeezed(text[:end]))) is not None:
                return word, end
        return None


def _squeezed(text: str) -> str:
    return re.sub(r"[\s`]", "", text).replace(f",({INTERCEPT})", f",{INTERCEPT}")
