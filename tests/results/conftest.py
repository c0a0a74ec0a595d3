import pytest

import glmjax as gj


@pytest.fixture(autouse=True)
def _eagerly():
    """The many small fits here would otherwise be taken for a loop, and compiled."""
    with gj.execution("eager"):
        yield
