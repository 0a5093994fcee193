import math

import numpy as np
import pytest

from supervisor.text import assignments, number, quantity, rounded


@pytest.mark.parametrize(
    ("shown", "expected"),
    [
        (quantity(1.23456, "kg/s"), "1.235 kg/s"),
        (quantity(1.23456, "", 2), "1.2"),
        (quantity(123456, "cycles"), "123456 cycles"),
        (quantity(None, "K"), "-"),
        (quantity(math.nan, "K"), "-"),
        (number(1234567.8, "$"), "1,234,568 $"),
        (number(-0.0), "0"),
        (number(np.float32(0.1)), "0.1"),
        (number(math.inf), "-"),
        (rounded(123456.0, 2), 120000.0),
        (assignments({"a": 1.0, "b": 2.5}), "a = 1, b = 2.5"),
    ],
)
def test_values_are_shown_as_people_write_them(shown, expected):
    assert shown == expected


def test_many_assignments_are_cut_short():
    assert assignments({f"x{i}": i for i in range(15)}).endswith("x11 = 11 and 3 more")
