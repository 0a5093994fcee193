"""A structure as settings to paste: its laws, and whatever set-points the configuration still lacks."""

import json
import re
from collections.abc import Iterator
from math import isfinite

from supervisor.design.structure.evaluate import EvaluatedStructure
from supervisor.settings.setup import Setup
from supervisor.text import rounded

STEPS = 100  # cycles for a new set-point to cross its working range: a start, for the engineer to judge


def fragment(setup: Setup, structure: EvaluatedStructure) -> str | None:
    """None for a structure that cannot be run: one that is not usable, or that relies on ranges."""
    laws = structure.laws
    if laws is None or not structure.usable or setup.settings.design.ranges.keys() & set(structure.controlled):
        return None
    lines = ['# Under [supervisor], set strategy = "policy".', *_loop_changes(setup, structure)]
    scales = laws.form.scales if laws.form.order else {}
    if scales:
        lines += ["", "[policy.disturbances]  # d = (value - nominal) / deviation"]
        lines += [
            f"{toml_key(name)} = {{ nominal = {scale.nominal!r}, deviation = {scale.deviation!r} }}"
            for name, scale in scales.items()
        ]
    lines += ["", f"[policy.laws]  # the coefficients of {', '.join(laws.form.names('d({})'))}"]
    lines += [f"{toml_key(name)} = {[rounded(value, 10) for value in law]}" for name, law in laws.listed().items()]
    for name in structure.controlled:
        if name not in setup.settings.setpoints:
            lines += ["", *_setpoint(setup, structure, name)]
    return "\n".join(lines) + "\n"


def _loop_changes(setup: Setup, structure: EvaluatedStructure) -> Iterator[str]:
    if set(setup.manipulated) == set(structure.controlled):
        return
    for name, valve in setup.manipulated.items():
        if name not in structure.controlled:
            yield f"# Remove [setpoints.{toml_key(name)}], and change the loops in the DCS to match."
        elif (pair := structure.pairing.get(name)) and pair.manipulates != valve:
            yield f"# Under [setpoints.{toml_key(name)}], set manipulates = {toml_text(pair.manipulates)}."


def _setpoint(setup: Setup, structure: EvaluatedStructure, name: str) -> Iterator[str]:
    variable = setup.model.variables[name]
    # The plant has to get to the law from where it is, and the model's first guess is the best hint of that.
    places = (*structure.spans[name], min(max(variable.value, variable.min), variable.max))
    low, high = min(places), max(places)
    margin = max(0.5 * (high - low), 0.1 * max(abs(low), abs(high))) or 1.0
    low = max(rounded(low - margin, 3), variable.min, (low + variable.domain[0]) / 2)
    high = min(rounded(high + margin, 3), variable.max, (high + variable.domain[1]) / 2)
    step = rounded((high - low or margin) / STEPS, 2)
    yield f"[setpoints.{toml_key(name)}]  # add its node, and judge min, max and max_step"
    if name in structure.pairing:
        yield f"manipulates = {toml_text(structure.pairing[name].manipulates)}"
        yield "# lag = ...  # that loop's closed-loop time constant in seconds, which no steady-state study can tell"
    for key, limit, guess in (("min", variable.min, low), ("max", variable.max, high)):
        yield f"{key} = {limit!r}" if isfinite(limit) else f"{key} = {rounded(guess, 10)!r}  # the model has no {key}"
    yield f"max_step = {step!r}"


def toml_text(name: str) -> str:
    return json.dumps(name, ensure_ascii=False)


def toml_key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else toml_text(name)
