import json
import pickle
from decimal import Decimal
from math import log
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from glmjax.errors import DataWarning, InputError
from glmjax.formulas.frame import model_frame

R = json.loads((Path(__file__).parent / "from_r.json").read_text())
SMALL = {"y": [1, 0, 2, 5, 3, 4], "x": [1.0, 2, 3, 4, 5, 6], "g": list("ababcc")}


def frame_of(formula, data=SMALL, **options):
    return model_frame({"mean": formula}, data, **options)


def small(**columns):
    return pd.DataFrame({**SMALL, **columns})


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, dict])
@pytest.mark.parametrize("case", R["designs"], ids=lambda case: case["formula"])
def test_designs_and_predictions_match_r(case, library):
    frame = frame_of(case["formula"], library(R["data"]))
    assert_array_equal(frame.labels.rows, case["rows"])
    assert_allclose(frame.designs["mean"], case["X"], atol=1e-8)
    encoder = pickle.loads(pickle.dumps(frame.labels.encoder))
    assert_allclose(encoder(library(R["new"]))[0]["mean"], case["new"], atol=1e-8)


def test_rows_are_dropped_jointly_and_counted():
    nan = np.nan
    data = small(z=[0, nan, 1, 2, 3, 4], w=[1, 1, nan, 2, 2, 2], e=[1, 1, 1, None, 0, 1]).set_axis([7] * 6)
    frame = model_frame(
        {"scale": "y ~ x + offset(x) + offset(log(x))", "shape": "~ z + offset(2 * z)"},
        data,
        weights="w",
        offsets={"scale": np.array([10, 0, 0, 0, nan, 20])},
        known={"event": "e", "limit": np.arange(6), "df": 3},
    )
    assert_array_equal(frame.labels.rows, [0, 5])
    assert_array_equal(frame.y, [1, 4])
    assert_array_equal(frame.weights, [1, 2])
    assert_allclose(frame.offsets["scale"], [11, 26 + log(6)])
    assert_allclose(frame.offsets["shape"], [0, 8])
    assert {name: value.tolist() for name, value in frame.known.items()} == {"event": [1, 1], "limit": [0, 5], "df": 3}
    assert frame.labels.columns == {"scale": ("Intercept", "x"), "shape": ("Intercept", "z")}
    assert frame.labels.notes[0].startswith("4 of 6 rows dropped")


def test_polars_nan_enum_categorical_and_decimal():
    data = pl.DataFrame({**SMALL, "x": [1.0, np.nan, 3, 4, 5, 6], "d": [Decimal("1.5")] * 6}).with_columns(
        e=pl.col("g").cast(pl.Enum(["c", "unused", "b", "a"])), c=pl.col("g").cast(pl.Categorical)
    )
    frame = frame_of("y ~ center(x) + e + c + d", data.lazy())
    assert frame.labels.columns["mean"] == ("Intercept", "center(x)", "e[T.b]", "e[T.a]", "c[T.b]", "c[T.c]", "d")
    assert_allclose(frame.designs["mean"][:, 1], np.array([1, 3, 4, 5, 6]) - 3.8)


def test_a_level_of_dropped_rows_gets_no_column():
    frame = frame_of("y ~ g", small(y=[1, 2, 3, 4, None, None], g=pd.Categorical(SMALL["g"], list("zabc"))))
    assert frame.labels.columns["mean"] == ("Intercept", "g[T.b]")


def test_nullable_types_and_small_integers():
    data = small(x=np.array([100, 2, 3, 4, 5, 6], "int8"), b=[True, None, False, True, True, False]).convert_dtypes()
    frame = frame_of("y ~ I(x**12) + b + g", data)
    assert_allclose(frame.designs["mean"][0], [1, 1e24, 1, 0, 0])
    assert len(frame.labels.rows) == 5


def test_awkward_column_names():
    data = {"yield": SMALL["y"], "a b": SMALL["x"], "Sepal.Length": SMALL["x"], "scale": SMALL["x"], "é^": SMALL["x"]}
    frame = frame_of("yield ~ log(`a b`) + sqrt(Sepal.Length) + scale(scale) + Q('é^')", data)
    x = np.array(SMALL["x"])
    assert_allclose(frame.designs["mean"][:, 1:].T, [np.log(x), np.sqrt(x), (x - 3.5) / x.std(ddof=1), x])
    assert (frame.labels.response, frame.labels.columns["mean"][1]) == ("yield", "log(`a b`)")
    assert frame_of("sqrt(yield) ~ . - scale", data).labels.columns["mean"] == (
        "Intercept",
        "a b",
        "Sepal.Length",
        "é^",
    )


def test_callers_variables_and_functions():
    scope = {"k": 2, "v": np.arange(6), "jnp": jnp, "log": log, "scale": 3.0, "x": None, "unused": lambda: 0}
    data = small(x=[1, np.nan, 3, 4, 5, 6])
    frame = frame_of("y ~ 0 + I(k * v) + jnp.sqrt(x) + log(x) + scale(x, center=False, scale=scale)", data, scope=scope)
    assert_allclose(frame.designs["mean"][1], [4, 3**0.5, log(3), 1], rtol=1e-6)
    encoder = pickle.loads(pickle.dumps(frame.labels.encoder))
    assert_allclose(encoder({"x": 9, "v": [5]})[0]["mean"], [[10, 3, log(9), 3]], rtol=1e-6)


def test_contrasts_and_declared_levels():
    assert_array_equal(frame_of("y ~ C(g, contr.sum)").designs["mean"][-1], [1, -1, -1])
    assert_array_equal(frame_of("y ~ C(g, contr.treatment('b'))").designs["mean"][1], [1, 0, 0])
    assert_array_equal(frame_of("y ~ C(g, levels=['c', 'b', 'a'])").designs["mean"][0], [1, 0, 1])


def test_expressions_that_treat_gaps_keep_their_rows():
    data = small(x=[1, np.nan, 3, 4, 5, 6])
    assert_array_equal(frame_of("y ~ 0 + I(x.fillna(0))", data).designs["mean"].ravel(), [1, 0, 3, 4, 5, 6])
    assert_array_equal(frame_of("y ~ lag(x)", data).labels.rows, [1, 3, 4, 5])


def test_responses():
    frame = frame_of("cbind(y, x - 1) ~ g", trials="n")
    assert_array_equal(frame.known["n"], [1, 1, 4, 8, 7, 9])
    assert_array_equal(frame.labels.encoder(SMALL)[2]["n"], frame.known["n"])
    assert frame.labels.encoder({"g": "a"})[2] == {}
    assert_array_equal(frame_of("y / x ~ g").y, np.divide(SMALL["y"], SMALL["x"]))
    assert_array_equal(frame_of("g == 'b' ~ x").y, [0, 1, 0, 1, 0, 0])
    answers = ["yes", "no", "no", "yes", "no", "no"]
    frame = frame_of("y ~ x", small(y=answers), binary=True)
    assert_array_equal(frame.y, [1, 0, 0, 1, 0, 0])
    assert "Success is y = 'yes'" in frame.labels.notes[0]
    assert_array_equal(frame_of("y ~ x", small(y=pd.Categorical(answers, ["yes", "no"])), binary=True).y, 1 - frame.y)
    assert_array_equal(frame_of("relevel(y, 'yes') ~ x", small(y=answers), binary=True).y, 1 - frame.y)


def test_prediction_keeps_every_row():
    encoder = frame_of("y ~ I(center(x) * center(x)) + g + offset(x)").labels.encoder
    designs, offsets, _ = encoder(pd.DataFrame({"x": [5.5, None, 1], "g": ["c", "a", None]}))
    assert_array_equal(designs["mean"], [[1, 4, 0, 1], [np.nan] * 4, [np.nan] * 4])
    assert_array_equal(offsets["mean"], [5.5, np.nan, 1])
    assert np.isnan(encoder({"x": [None], "g": [None]})[0]["mean"]).all()
    assert encoder({"x": [], "g": []})[0]["mean"].shape == (0, 4)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({"x": [1, 2], "g": ["a", "d"], "offset": 0}, "'g' has the level 'd' in row 1"),
        ({"g": ["a"], "offset": 0}, "no column 'x'"),
        ({"x": 1, "g": "a"}, "no column 'offset'"),
        ({"x": ["1,5"], "g": ["a"], "offset": 0}, "'x' holds numbers as text"),
    ],
)
def test_bad_new_data(new, message):
    with pytest.raises(InputError, match=message):
        frame_of("y ~ x + g", offsets={"mean": np.ones(6)}).labels.encoder(new)


def test_prediction_warns_of_an_expression_that_forgets():
    with pytest.warns(DataWarning, match="depends on the other rows"):
        frame_of("y ~ I(x - x.mean())").labels.encoder({"x": [1, 2]})


@pytest.mark.parametrize(
    ("formula", "columns", "message"),
    [
        (
            "y ~ x",
            {"x": ["1,5", "2", "3", "4", "5", "6"]},
            "'x' holds numbers as text, such as '1,5' in row 0.*decimal",
        ),
        ("y ~ x", {"x": ["1", "2", " 3", "4", "5", "6"]}, "' 3' in row 2"),
        ("y ~ log(x)", {"x": [1, 2, 3, "n/a", 5, 6]}, "'n/a' in row 3.*na_values"),
        ("y ~ x", {"y": ["1", "2", "3", "4", "5", "<6"]}, "response 'y' holds numbers as text.*'<6'"),
        ("y ~ x", {"x": pd.date_range("2020", periods=6)}, "number of days"),
        ("y ~ x", {"x": np.nan}, "No row is left"),
        ("y ~ g", {"g": "a"}, "one level"),
        ("y ~ log(y + 0)", {}, r"infinite in row 1 \(index q\), where y = 0"),
        ("y ~ xx", {}, "no column 'xx'.*Did you mean 'x'"),
        ("y ~ id", {}, "no column 'id'"),
        ("y ~ wrong(x)", {}, "wrong"),
        ("y ~ x +", {}, "Cannot read"),
        ("y ~ log(x", {}, "Cannot read"),
        ("y ~", {}, "nothing after"),
        ("~ x", {}, "no response"),
        ("y ~ y + x", {}, "also a predictor"),
        ("y ~ x | g", {}, "several parts"),
        ("y ~ g - offset(x)", {}, "can only be added"),
        ("y ~ g * offset(x)", {}, "can only be added"),
        ("y ~ offset(g)", {}, "must hold numbers"),
        ("y ~ C(g, levels=['a', 'b'])", {}, "level 'c' in row 4"),
        ("y ~ C(g, contr.treatment('z'))", {}, "z"),
        ("g ~ x", {}, "needs two levels"),
        ("y ~ x", {"y": ["Yes", "yes ", "no"] * 2}, "differ only"),
        ("y ~ x", {"y": ["yes", "n/a"] * 3}, "looks like a missing value"),
        ("cbind(y, x - y) ~ g", {}, "negative count in row 3"),
    ],
)
def test_bad_input_names_its_cause(formula, columns, message):
    with pytest.raises(InputError, match=message):
        frame_of(formula, small(**columns).set_axis(list("pqrstu")), binary=True, trials="n")


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        ("y ~ x", np.ones((6, 2)), {}, "pandas or polars"),
        ("y ~ x", {"y;x": ["1;2"]}, {}, "separator"),
        ("y ~ x", {"y": [1, 2], "x": [1]}, {}, "differ in length"),
        ("y ~ x", small()[["y", "x", "x"]], {}, "2 columns named 'x'"),
        ("y ~ x", small(), {"weights": [1, 2]}, "2 values"),
        ("y ~ x", small(), {"weights": small().x[::-1]}, "another order"),
        ("y ~ x", small(y=list("ababab")), {}, "needs numbers"),
        ("cbind(y, x) ~ 1", SMALL, {}, "known total"),
        ("cbind(y, x) ~ 1", SMALL, {"trials": "n", "known": {"n": 9}}, "already gives"),
        ("y ~ day", {"y": range(28), "day": [f"{day} May" for day in range(28)]}, {}, "28 different values"),
    ],
)
def test_bad_arguments(formula, data, options, message):
    with pytest.raises(InputError, match=message):
        frame_of(formula, data, **options)


@pytest.mark.parametrize(
    ("formula", "columns", "message"),
    [
        ("y ~ g", {"g": ["Male", "male ", "Female"] * 2}, "'g' has the levels 'Male', 'male '"),
        ("y ~ g", {"g": ["a", "n/a", "b"] * 2}, "looks like a missing value"),
        ("y ~ g", {"g": ["1", "2"] * 3}, "numbers as text"),
        ("y ~ log(x - 1.5)", {}, "not defined in 1 of 6 rows, first in row 0, where x = 1"),
    ],
)
def test_doubtful_data_warn(formula, columns, message):
    with pytest.warns(DataWarning, match=message):
        frame_of(formula, small(**columns))


def test_a_declared_factor_is_taken_at_its_word():
    assert len(frame_of("y ~ C(g)", small(g=["1", "2", "3", "Aa", "aa", "n/a"])).labels.columns["mean"]) == 6


def test_a_row_of_weight_zero_may_hold_an_infinity():
    frame = frame_of("y ~ g:log(x - 1) + offset(log(x - 1))", weights=[0, 1, 1, 1, 1, 1])
    assert len(frame.labels.rows) == 6


X, B = np.array(SMALL["x"]), np.array([1.0, 0, 1, 1, 0, 0])


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("pmin(x, y, 3 * b)", [1, 0, 2, 3, 0, 0]),
        ("pmax(x, y, 3 * b)", [3, 2, 3, 5, 5, 6]),
        ("exp(-b)", np.exp(-B)),
        ("np.log1p(b)", np.log1p(B)),
        ("I(b / (x > 0))", B),
        ("I(t.dt.year^7)", 2020.0**7),
        ("I(t.dt.year * t.dt.year * t.dt.year)", 2020.0**3),
        ("poly(t.dt.year, 3, raw=TRUE)", 2020.0**3),
        ("sqrt(c.cat.codes)", np.sqrt([0, 1, 0, 1, 2, 2])),
        ("I(100 * c.cat.codes)", [0, 100, 0, 100, 200, 200]),
        ("bs(x, knots=[4, 2])", [0, 0, 0, 0, 1 / 8, 1]),
        ("factor(g, ['c', 'b', 'a'])", [1, 0, 1, 0, 0, 0]),
        ("relevel(factor(g, levels=['c', 'b', 'a']), 'b')", [1, 0, 1, 0, 0, 0]),
        ("C(relevel(g, 'b'), contr.sum)", [1, 0, 1, 0, -1, -1]),
        ("\N{MICRO SIGN}g", X),
    ],
)
def test_last_columns_are_those_of_r(term, expected):
    data = small(b=B == 1, c=pd.Categorical(SMALL["g"]), t=pd.date_range("2020", periods=6), **{"\N{MICRO SIGN}g": X})
    assert_allclose(frame_of(f"y ~ {term}", data).designs["mean"][:, -1], expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("right", "message"),
    [("log(x, y)", "takes 1"), ("bs(x, knots=[2, 9])", "between 1 and 6"), ("log(x) + `log(x)`", "Rename")],
)
def test_what_numpy_or_formulaic_would_misread_is_refused(right, message):
    with pytest.raises(InputError, match=message):
        frame_of(f"y ~ {right}", small(**{"log(x)": X}))


def test_an_intercept_in_brackets_is_read_as_in_r():
    without = ["(x - 1)", "g + (0 + x)", "g / (x - 1)", "x - (g + 1)", "0 + ((x + g)^1)", "(1 + x) - 1"]
    kept = ["0 + x + g - (g - 1)", "(x - 1) + 1", "0 + (1 + x)", "(x - g) + g"]
    assert [right for right in without + kept if "Intercept" in frame_of(f"y ~ {right}").labels.columns["mean"]] == kept


def test_names_that_are_special_to_formulaic_keep_their_columns():
    assert_array_equal(frame_of("y ~ .", {"y": X, 0: B, 1: X}).designs["mean"].T, [np.ones(6), B, X])
    data = small(g=["a", "__other__", "b"] * 2)
    frame = frame_of("y ~ 0 + g", data)
    assert frame.labels.columns["mean"] == ("g[__other__]", "g[a]", "g[b]")
    assert_array_equal(frame.labels.encoder({"g": "__other__"})[0]["mean"], [[1, 0, 0]])
    assert_array_equal(frame_of("y ~ C(g, contr.treatment('__other__'))", data).designs["mean"][1], [1, 0, 0])
    assert_array_equal(frame_of("y ~ relevel(g, 'a')", data).designs["mean"][1], [1, 1, 0])


@pytest.mark.parametrize("sign", [1, -1])
def test_long_identifiers_stay_apart(sign):
    labels = [sign * 2**60, sign * 2**60 + 1, None] * 2
    for data in (small(g=pd.array(labels, "Int64")), pl.DataFrame({**SMALL, "g": labels})):
        assert_array_equal(frame_of("y ~ C(g)", data).designs["mean"][:, 1], [0, 1, 0, 1])


def test_masks_and_indexes_are_heeded():
    assert_array_equal(
        frame_of("y ~ m", {"y": X, "m": np.ma.array(np.ones((6, 2)), mask=np.eye(6, 2))}).labels.rows, X[1:5]
    )
    with pytest.raises(InputError, match="another order"):
        frame_of("y ~ x", {"y": small().y, "x": small().x[::-1]})


def test_new_data_get_the_fitted_order_of_levels_and_unit_of_time():
    days = pd.date_range("2020", periods=6, unit="ns")
    data = small(g=pd.Categorical(SMALL["g"], list("cba"), ordered=True), t=days)
    frame = frame_of("y ~ I(g.cat.codes) + I(g > 'b') + poly(t, 2)", data)
    for g in (["a"], pd.Categorical(["a"])):
        assert_allclose(
            frame.labels.encoder({"g": g, "t": days[:1].as_unit("s")})[0]["mean"], frame.designs["mean"][:1]
        )
    assert_array_equal(frame_of("y ~ I(g == 'a')", data).labels.encoder({"g": ["z", "a"]})[0]["mean"][:, 1], [0, 1])


@pytest.mark.parametrize("term", ["I(x.fillna(x.mean()))", "pmin(x, x.quantile(0.99))"])
def test_prediction_warns_of_an_expression_that_changes_few_rows(term):
    x = np.where(np.arange(100) == 5, np.nan, np.arange(100))
    with pytest.warns(DataWarning, match="depends on the other rows"):
        frame_of(f"y ~ {term}", {"y": np.ones(100), "x": x}).labels.encoder({"x": [1, 2]})
    frame_of("y ~ I(x.fillna(0)) + I(x.isna())", {"y": np.ones(100), "x": x}).labels.encoder({"x": [1, None]})
