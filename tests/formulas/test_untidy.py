"""Data as people bring them. Warnings are errors here, so each clean case also shows that nothing is said."""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import glmjax as gj
from glmjax.formulas.frame import model_frame
from tests.inference.examples import DATA, MODELS, R

WARDS = pd.DataFrame(
    {"ward": ["Upper", "Lower"] * 5, "beds": [4, 9, 6, 12, 7, 5, 11, 8, 3, 10], "falls": [1, 4, 2, 6, 2, 3, 5, 3, 1, 4]}
)


def frame_of(formula, data, **options):
    return model_frame({"mean": formula}, data, **options)


def factor_of(levels, term="g"):
    return frame_of(f"y ~ {term}", {"g": levels, "y": np.ones(len(levels))})


@pytest.mark.parametrize("term", ["ns(x, df=3)", "ns(x, df=6)", "bs(x, df=5)", "bs(x, df=4, degree=1)"])
@pytest.mark.parametrize("tie", [0.0, 4.5, 10.0])
def test_splines_of_tied_values_hold_a_straight_line(term, tie):
    x = np.r_[np.arange(1.0, 10), [tie] * 30]
    frame = frame_of(f"y ~ {term}", {"x": x, "y": 2 + 3 * x})
    coef, _, rank, _ = np.linalg.lstsq(frame.designs["mean"], frame.y)
    assert rank == len(coef)
    new = np.array([x.min(), x.min() + 0.001, 4.5, x.max() - 0.001, x.max()])
    assert_allclose(frame.labels.encoder({"x": new})[0]["mean"] @ coef, 2 + 3 * new, atol=1e-9)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("ns(beds, knots=[5, 12])", "strictly between 3 and 12"),
        ("ns(beds, knots=[1])", "strictly between"),
        ("ns(0 * beds, df=2)", "two different values"),
        ("poly(beds % 3, 3)", "different values, which is 3"),
    ],
)
def test_a_basis_that_the_values_cannot_carry_is_refused(term, message):
    with pytest.raises(gj.InputError, match=message):
        frame_of(f"falls ~ {term}", WARDS)


@pytest.mark.parametrize(
    "library",
    [
        pd.DataFrame,
        lambda d: pl.from_pandas(d).cast({"g": pl.Enum(list("cab"))}),
        pa.table,
        lambda d: pa.table(d).to_pandas(types_mapper=pd.ArrowDtype),
    ],
)
def test_times_keep_their_zone_and_levels_their_order(library):
    data = pd.DataFrame({"t": pd.date_range("2020", periods=6, freq="h", tz="Asia/Tokyo"), "y": 1.0})
    data["g"] = pd.Categorical(list("abcabc"), list("cab"), ordered=True)
    frame = frame_of("y ~ 0 + g + I(t.dt.hour)", library(data))
    assert frame.labels.columns["mean"][:3] == ("g[c]", "g[a]", "g[b]")
    assert_array_equal(frame.designs["mean"][:, 3], range(6))
    assert b"arrow" not in pickle.dumps(frame.labels.encoder)
    assert_array_equal(
        frame.labels.encoder(library(data.assign(t=data.t.dt.tz_convert("UTC"))))[0]["mean"][:, 3], range(6)
    )
    with pytest.raises(gj.InputError, match="time zone Asia/Tokyo"):
        frame.labels.encoder(library(data.assign(t=data.t.dt.tz_localize(None))))


@pytest.mark.parametrize(
    "levels",
    [
        ["0", "1", "2+"],
        [*map(str, range(14)), ">=14"],
        ["<1", "1", "2", "3 or more"],
        ["0", "5", "10", "11-20", "over 20"],
        ["<25", "25-29", ">29"],
        ["A+", "A-", "A", "A*", "C#", "C"],
        ["dose 1.5", "dose 15", "dose -1.5", "dose .5", "dose 5"],
    ],
)
def test_bins_and_codes_are_factors(levels):
    assert len(factor_of(levels * 4).labels.columns["mean"]) == len(levels)


def test_measurements_with_a_limit_are_not_bins():
    for values in (
        ["<5", *map(str, range(7, 200, 9))],
        ["<0.5", *map(str, np.arange(0.6, 20))],
        ["3-5", *map(str, range(12))],
    ):
        with pytest.raises(gj.InputError, match="numbers as text"):
            factor_of(values * 4)
    with pytest.warns(gj.DataWarning, match="73 levels"):
        factor_of([*map(str, range(18, 90)), "90+"] * 3)


@pytest.mark.parametrize("slip", ["Upper Café.", "upper-café", "Upper Cafe", '"Upper Café"', "Uper Café", "Upepr Café"])
def test_a_mistyped_level_warns(slip):
    levels = [slip, *["Upper Café", "Lower"] * 5]
    with pytest.warns(gj.DataWarning, match="Upper Café"):
        factor_of(levels)
    factor_of(levels, "C(g)")


def test_rare_levels_that_are_other_words_do_not():
    factor_of(["Iceland", "atypical", "Stage III", "Site B", *["Ireland", "typical", "Stage II", "Site A"] * 9])


def with_rows(*rows):
    return pd.concat([WARDS, pd.DataFrame(rows, columns=WARDS.columns)], ignore_index=True)


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
@pytest.mark.parametrize(
    "data",
    [
        with_rows(("Total", 75, 31)),
        with_rows((None, 75, 31)),
        with_rows((None, 7.5, 31)),
        with_rows(("Average", 7.5, 3.1)),
        with_rows(("TOTAL:", 75, 31))[::-1],
        with_rows(("Grand total", 75, 31)).query("beds > 4"),
        with_rows(("Upper total", 31, 11), ("Lower total", 44, 20), ("Total", 75, 31)),
    ],
)
def test_a_row_of_totals_warns(data, library):
    with pytest.warns(gj.DataWarning, match="row of totals"):
        assert "row of totals" in frame_of("falls ~ beds", library(data)).labels.notes[-1]


def test_what_only_resembles_totals_does_not():
    frame_of("falls ~ beds", with_rows(("Total", 75, 31)), weights=[1] * 10 + [0])
    frame_of("falls ~ beds + ward", WARDS.assign(ward=["Partial", "Total"] * 5))
    frame_of("falls ~ beds + ward", with_rows(("Total", 13, 7)))
    frame_of("falls ~ beds", with_rows(("Upper", 5, 31)))
    frame_of("falls ~ beds", with_rows(("Upper", 15, 31))[::-1])
    frame_of("y ~ dose", {"dose": [1, 1, 2, 4, 8, 16, 32], "y": [0, 0, 0, 1, 0, 1, 2]})


def test_the_published_data_draw_no_warning():
    paths = list((Path(__file__).parents[1] / "cases" / "textbook").glob("*.json"))
    assert paths
    for path in paths:
        case = json.loads(path.read_text())
        frame_of("y ~ .", pd.DataFrame(case["X"]).add_prefix("x").assign(y=case["y"]))


def test_a_series_inside_a_callers_object_is_checked_too():
    data, scope = WARDS.sort_values("beds"), {"extra": {"z": WARDS.beds}}
    with pytest.raises(gj.InputError, match="another order"):
        frame_of("falls ~ I(beds * extra['z'])", data, scope=scope)
    frame = frame_of("falls ~ I(beds * extra['z'])", data, scope={"extra": {"z": data.beds}})
    assert_array_equal(frame.designs["mean"][:, 1], data.beds**2)


def test_a_stored_encoder_names_no_optional_package():
    data = WARDS.assign(c=pd.Categorical(WARDS.ward))
    scope = {"order": data.ward.unique(), "size": data.groupby("ward").beds.sum(), "some": pl.Series(["Upper"])}
    right = "C(c) + C(ward, levels=order) + I(ward.map(size)) + I(ward.isin(some))"
    stored = pickle.dumps(frame_of(f"falls ~ {right}", data, scope=scope).labels.encoder)
    assert b"arrow" not in stored and b"polars" not in stored
    assert_array_equal(pickle.loads(stored)(data[:2])[0]["mean"], [[1, 1, 0, 31, 1], [1, 0, 1, 44, 0]])


def test_an_encoder_that_cannot_be_opened_names_the_cause_and_is_kept(monkeypatch):
    stored = pickle.dumps(gj.glm("count ~ x + z + offset(log(t))", DATA, MODELS["poisson"][1]))
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "glmjax.formulas.expression", None)
        fit = pickle.loads(stored)
    with pytest.raises(gj.InputError, match="ModuleNotFoundError.*formulas.expression"):
        fit.predict(DATA)
    expected = DATA.t * np.exp(np.column_stack([np.ones(60), DATA.x, DATA.z]) @ R["poisson"]["coef"])
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(DATA), expected, rtol=1e-6)
