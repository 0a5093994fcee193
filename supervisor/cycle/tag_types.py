"""Which numbers a tag of each OPC UA type can hold."""

import math

import numpy as np

INTEGERS = {
    "SByte": (-(2**7), 2**7 - 1), "Byte": (0, 2**8 - 1), "Int16": (-(2**15), 2**15 - 1), "UInt16": (0, 2**16 - 1),
    "Int32": (-(2**31), 2**31 - 1), "UInt32": (0, 2**32 - 1), "Int64": (-(2**63), 2**63 - 1), "UInt64": (0, 2**64 - 1),
}  # fmt: skip
NUMERIC = (*INTEGERS, "Float", "Double")
LARGEST_FLOAT = float(np.finfo(np.float32).max)


def nearest(raw: float, kind: str) -> float:
    """The nearest finite value that a tag of this type holds; an `int` for the integer types."""
    if kind in INTEGERS:
        low, high = INTEGERS[kind]
        return min(max(round(min(max(raw, low), high)), low), high)
    if kind == "Float":
        return float(np.float32(min(max(raw, -LARGEST_FLOAT), LARGEST_FLOAT)))
    return float(raw)


def neighbour(raw: float, towards: float, kind: str) -> float:
    """The next value of the type in the direction of `towards`."""
    if kind in INTEGERS:
        return raw + (towards > raw) - (towards < raw)
    if kind == "Float":
        return float(np.nextafter(np.float32(raw), np.float32(towards)))
    return math.nextafter(raw, towards)
