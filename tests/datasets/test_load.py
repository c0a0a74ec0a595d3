import pytest

from glmjax.datasets import load
from glmjax.errors import InputError


@pytest.mark.parametrize(
    ("name", "rows", "columns", "author"),
    [
        ("aids", 20, ["quarter", "cases"], "Dobson"),
        ("challenger", 23, ["temp", "fail"], "Dalal"),
        ("doctors", 10, ["age", "smoker", "deaths", "person_years"], "Doll"),
        ("leukemia", 17, ["weeks", "log_wbc"], "Feigl"),
        ("vessels", 49, ["hours"], "Andrews"),
    ],
)
def test_data_sets_are_complete_numeric_and_credited(name, rows, columns, author):
    frame = load(name)
    assert list(frame.select_dtypes("number").columns) == columns
    assert len(frame.dropna()) == rows
    assert author in frame.attrs["source"]
    assert frame.attrs["source"] in load.__doc__


def test_vessels_give_the_textbook_weibull_scale():
    assert (load("vessels").hours ** 2).mean() ** 0.5 == pytest.approx(9892.2, abs=0.05)


def test_changing_a_frame_leaves_the_next_alone():
    frame = load("challenger")
    frame["fail"] = 0
    assert load("challenger").fail.sum() == 7


def test_a_misspelt_name_lists_the_choices():
    with pytest.raises(InputError, match="'aids'.*'vessels'.*Did you mean 'leukemia'"):
        load("leukaemia")
