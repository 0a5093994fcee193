"""The plants and the scenarios. A case is one of each, and comes down to a configuration with overrides.

Each plant's settings follow the docs' rules of thumb, with no tuning: max_step is about 3 % of the range, the period
about a tenth of the time constant, and sigma about 0.5 % of the reading.
"""

import json
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from supervisor.settings.load import load
from supervisor.settings.setup import Setup

FOLDER = Path(__file__).with_name("plants")
CYCLES = 500  # about 50 time constants
ANALYSER_CYCLES = 5  # between results, and from a sample to its result
SLUGGISH = 1 / 3  # of a loop's gain


@dataclass(frozen=True)
class Plant:
    """Of the two `disturbances`, the first moves the optimum most. `spans` scale the excess over each limit."""

    disturbances: tuple[str, str]
    spans: dict[str, float]
    estimated: str  # the one parameter that the user knows to be doubtful
    analysers: tuple[str, ...] = ()


# The estimator's and the governor's constants were chosen on these.
TUNED = {
    "cstr": Plant(("CA0", "T0"), {"T.max": 30}, "UA", ("CA", "CB")),
    "heater": Plant(("skew", "Tin"), {f"Tm{tube}.max": 60 for tube in (1, 2, 3)}, "coke"),
    "chiller": Plant(("wetbulb", "load"), {"Tcond.max": 12}, "UA"),
    "blender": Plant(("RONn", "N"), {"RON.min": 4, "RVP.max": 20}, "rvp_b", ("RON", "RVP")),
    "column": Plant(("zF", "F"), {"impurity.max": 3}, "alpha", ("impurity", "slip")),
    "fermenter": Plant(("activity", "strength"), {"S.max": 5}, "Y", ("S", "P")),
}
# These were first run once the constants were fixed.
HELD_OUT = {
    "dryer": Plant(("wetness", "humidity"), {"moisture.max": 6, "T.max": 40}, "k", ("moisture",)),
    "membrane": Plant(("salinity", "warmth"), {"salt.max": 300, "brine.max": 30}, "A", ("salt",)),
    "boilers": Plant(("demand", "air"), {"NOx.max": 60, "stack.max": 60}, "fouling", ("NOx",)),
}
PLANTS = TUNED | HELD_OUT


@dataclass(frozen=True)
class Scenario:
    """`changes` has a list for each disturbance, with sizes in deviations and times in cycles."""

    changes: tuple[list[dict[str, float]], list[dict[str, float]]]
    noisy: bool = False  # each sensor's noise is its sigma
    hidden: bool = False  # the first disturbance is not measured
    wrong: bool = False  # the plant's constants or equations differ from the model's
    slow: bool = False  # larger hold-ups, sluggish loops and late analysers
    adapted: bool = False  # each limit has an adapted margin of at most a tenth of its span


STEPS = [{"at": 100, "to": 0.7}, {"at": 300, "to": 0}, {"at": 400, "to": -0.7}], [{"at": 200, "to": 0.7}]
WANDER = {"noise": 0.2, "correlation_time": 30}
RAMPS = [{"at": 50, "to": 0.6, "over": 150}, {"at": 250, "to": -0.6, "over": 175}]


def wave(amplitude: float, period: float) -> dict[str, float]:
    return {"amplitude": amplitude, "period": period}


SCENARIOS = {
    "ideal": Scenario(STEPS),
    "noisy": Scenario(([WANDER, *STEPS[0]], STEPS[1]), noisy=True, adapted=True),
    "unmeasured": Scenario(([wave(0.4, 125), *RAMPS], [wave(0.5, 165)]), hidden=True, adapted=True),
    "wrong": Scenario(STEPS, wrong=True),
    "slow": Scenario(([wave(0.7, 40)], [wave(0.7, 65)]), slow=True, adapted=True),
    "all": Scenario(([WANDER, wave(0.3, 40), *RAMPS], [wave(0.7, 65)]), True, True, True, True, True),
}


def case(plant_name: str, scenario_name: str, seed: int = 0, cycles: int = CYCLES) -> Setup:
    """Its one scenario starts at set-points that keep the limits under every disturbance."""
    path, plant, scenario = FOLDER / f"{plant_name}.toml", PLANTS[plant_name], SCENARIOS[scenario_name]
    written, model = tomllib.loads(path.read_text()), load(path).model
    period, emulator = written["supervisor"]["period"], written["emulator"]
    hidden = plant.disturbances[: scenario.hidden]
    measurements = {name: tag for name, tag in written["measurements"].items() if name not in hidden}
    delays = dict.fromkeys(plant.analysers if scenario.slow else (), ANALYSER_CYCLES * period)
    sensors = {name: {"noise": tag["sigma"] * scenario.noisy} for name, tag in measurements.items()}
    for name, delay in delays.items():
        sensors[name] |= {"interval": delay, "delay": delay}

    changes = []
    for name, entries in zip(plant.disturbances, scenario.changes, strict=True):
        variable = model.variables[name]
        for entry in entries:
            change = {key: size * period for key, size in entry.items()}
            change |= {key: entry[key] * variable.deviation for key in entry.keys() & {"amplitude", "noise"}}
            change |= {"to": variable.value + entry["to"] * variable.deviation} if "to" in entry else {}
            changes.append({"name": name, **change})
    start = emulator["scenarios"]["wrong" if scenario.wrong else "right"]["start"]
    loop_share = SLUGGISH if scenario.slow else 1.0
    overrides = {
        "measurements": measurements,
        "estimation.parameters": [*hidden, *[plant.estimated] * scenario.wrong],
        "estimation.filter.delay": delays,
        "backoff.adapted": {name: {"most": span / 10} for name, span in plant.spans.items() if scenario.adapted},
        "emulator.options": emulator.get("options", {}) | {"wrong": scenario.wrong, "slow": scenario.slow},
        "emulator.loops": {n: own | {"gain": loop_share * own["gain"]} for n, own in emulator.get("loops", {}).items()},
        "emulator.sensors": sensors,
        "emulator.scenarios": {"case": {"duration": cycles * period, "seed": seed, "start": start, "changes": changes}},
    }
    return load(path, [f"{key}={_as_toml(value)}" for key, value in overrides.items()])


def _as_toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{key}" = {_as_toml(entry)}' for key, entry in value.items()) + "}"
    return f"[{', '.join(map(_as_toml, value))}]" if isinstance(value, list) else json.dumps(value)
