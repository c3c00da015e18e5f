"""The summary as text and HTML."""

import io

from shared.data import SLOPES
from shared.odd_names import ODD, Page

import poquim


def test_the_summary_fits_80_columns_and_loses_nothing(sleep):
    long = "a_very_long_name_for_the_grouping_factor"
    data = sleep.rename(columns={"Subject": long}).assign(Reaction=sleep["Reaction"] * -1e7)
    text = poquim.fit(SLOPES.replace("Subject", long), data).summary()
    assert max(map(len, text.splitlines())) <= 80
    assert f"cov({long}, Intercept, Days)" in text and "6.55e16" in text and "…" not in text


def test_names_stay_text(odd):
    fit = poquim.fit(*odd)
    assert f"var({ODD})" in fit.summary()
    page = Page(fit._repr_html_())
    assert f"var({ODD})" in page.text and "b" not in dict(page.tags)
    figure = fit.plot()
    # Read as mathematics, one of the labels would fail to draw.
    figure.savefig(io.BytesIO(), format="png")
    assert ODD in [axes.get_title() for axes in figure.axes]


def test_control_characters_are_spelt_out(sleep):
    text = poquim.fit(
        "Reaction ~ f + (1|Subject)", sleep.assign(f=["\x1b[2J", "\x07"] * 90)
    ).summary()
    assert r"\x1b[2J" in text and "\x1b" not in text
