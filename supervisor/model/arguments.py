"""Checks of what a user passes to the calls of `Model`. Each error names the argument, as `what`."""

from collections.abc import Iterator, KeysView
from math import inf, isnan
from typing import Any

import casadi as ca
import numpy as np

from supervisor.errors import InputError
from supervisor.model.compiled import Expression
from supervisor.text import control_character

Domain = tuple[float | None, float | None]


def as_label(value: Any, what: str) -> str:
    if character := control_character(text := str(value)):
        raise InputError(f"{what}, {text!r:.60}, holds the control character {character!r}; use printable text")
    return text


def as_number(value: Any, what: str) -> float:
    try:
        number = float("nan") if isinstance(value, str) else float(value)
    except (TypeError, ValueError, RuntimeError):
        number = float("nan")
    if isnan(number):
        hint = "; to limit one variable by another, limit an output that is their difference"
        raise InputError(f"{what} must be a number, not {value!r}{hint if isinstance(value, ca.SX) else ''}")
    return number


def as_interval(ends: Any, what: str) -> tuple[float, float]:
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise InputError(f"{what} must be a pair (low, high), not {ends!r}")
    low = -inf if ends[0] is None else as_number(ends[0], what)
    high = inf if ends[1] is None else as_number(ends[1], what)
    if low > high or low == inf or high == -inf:
        raise InputError(f"{what}: no value lies from {low:g} up to {high:g}")
    return low, high


def as_scalar(expression: Any, what: str) -> Expression:
    try:
        formula = ca.SX(expression)
    except Exception:  # CasADi refuses a type with its own unrelated exceptions
        raise InputError(
            f"{what} must be a number or an expression of the model's variables, not {type(expression).__name__}"
        ) from None
    if not formula.is_scalar():
        raise InputError(f"{what} must be one expression, not a {formula.shape} matrix")
    return ca.densify(formula)


def as_list(given: Any) -> list[Any]:
    """Several things, or one by itself."""
    return list(given) if isinstance(given, list | tuple | np.ndarray | KeysView | Iterator) else [given]


def as_deviations(disturbances: Any) -> list[tuple[Any, float]]:
    """Each disturbance with its deviation, from a mapping or a list."""
    if isinstance(disturbances, dict):
        return list(disturbances.items())
    return [(disturbance, 0.0) for disturbance in as_list(disturbances)]
