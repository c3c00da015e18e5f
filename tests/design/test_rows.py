"""Missing values, identifiers and kinds of frame."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from shared.clean import CLEAN, assert_same
from shared.data import SLOPES
from shared.expect import warned

import poquim


@pytest.mark.parametrize(
    "convert", [lambda d: d, pd.DataFrame.convert_dtypes, pl.from_pandas, pa.Table.from_pandas]
)
def test_one_mask_for_all_missing_values(sleep, convert):
    data = sleep.assign(x=np.sin(np.arange(180)), f=list("abc") * 60, unused=np.nan).astype(
        {"Subject": "Int64"}
    )
    for row, name in enumerate(["Reaction", "x", "Days", "Subject", "f"]):
        data[name] = data[name].where(data.index != 11 * row)
    formula = "Reaction ~ x + f + (Days|Subject)"
    with warned(r"5 of 180 rows were left out for missing values \(.*Days: 1"):
        fit = poquim.fit(formula, convert(data))
    assert fit.nobs == 175 and "5 of 180 rows" in fit.summary(intervals=False)
    assert_same(fit, poquim.fit(formula, data.drop(columns="unused").dropna()))
    assert list(fit.residuals.index[:2]) == [1, 2]


IDS = {
    "gaps": lambda s: s * 10**12,
    "past 53 bits": lambda s: s + 2**60,
    "unsigned": lambda s: s.astype("uint16"),
    "float": lambda s: s / 7,
    "string": lambda s: "s" + s.astype(str),
    "object": lambda s: s.astype(object).where(s % 2 == 0, s.astype(str)),
    "date": lambda s: pd.to_datetime(s, unit="D"),
    "unused levels": lambda s: pd.Categorical(s, categories=range(400, 0, -1)),
    "nullable": lambda s: s.astype("Int32"),
    "arrow": lambda s: s.astype(str).astype(pd.ArrowDtype(pa.string())),
}


@pytest.mark.parametrize("kind", IDS)
def test_ids_of_any_type_and_any_index(sleep, kind):
    data = sleep.assign(Subject=IDS[kind](sleep["Subject"])).sample(frac=1, random_state=0)
    data.index = data.index // 3
    before = data.copy(deep=True)
    fit = poquim.fit(SLOPES, data)
    assert_same(fit)
    assert_allclose(fit.predict(data), fit.fitted)
    assert len(fit.random_effects["Subject"]) == 18
    pd.testing.assert_frame_equal(data, before)


def test_polars_frames(sleep):
    frame = pl.from_pandas(sleep).with_columns(
        pl.col("Subject").cast(pl.String).cast(pl.Categorical)
    )
    assert_same(poquim.fit(SLOPES, frame))
    assert_same(poquim.fit(SLOPES, frame.lazy()))


def test_changing_the_frame_later_changes_no_result(sleep):
    fit = poquim.fit(SLOPES, sleep)
    sleep.iloc[:] = 0
    assert_allclose(fit.fitted, CLEAN.fitted)
    assert_same(fit)


@pytest.mark.parametrize("other", ["Ann", "ann.", "\uff41nn"])
def test_labels_that_look_alike(sleep, other):
    sleep["Subject"] = sleep["Subject"].astype(str).replace({"308": "ann", "309": other})
    with warned(f"differ only in case.*'ann', '{other}'"):
        assert_same(poquim.fit(SLOPES, sleep))
