"""The model and the settings that `identify` writes, for an engineer to read and edit.

A user's name appears only in quotes, or in a comment on one line, so no heading of an export can become code.
"""

import json
from collections.abc import Iterator
from typing import Any

from supervisor.fitting.identification.identify import Channel, Identification
from supervisor.fitting.identification.responses import Transfer
from supervisor.presentation.formats import printable, time_unit
from supervisor.reports.identification import verdict
from supervisor.reports.toml_snippet import toml_key, toml_text
from supervisor.settings.tables.replay import ReplaySettings
from supervisor.text import SECONDS, rounded

MODEL, SETTINGS = "model.py", "settings.toml"
CYCLES_TO_SETTLE = 40  # in the slowest response, which gives the period
STEPS = 20  # cycles for a set-point to cross the range that was tested
REHEARSAL = 400  # cycles


def model_text(result: Identification, name: str) -> str:
    test, unit = result.test, time_unit(_settling(result))
    lines = [
        f'm = Model({toml_text(printable(name))}, time_unit="{unit}")',
        "",
        "# Each input where it rested before the test.",
        "# FILL IN: the inputs' limits. These are the ranges that were tested; beyond them the model is a guess.",
        *(_input(result, variable) for variable in test.inputs),
    ]
    for output in result.outputs:
        lines += ["", *_output(result, output, SECONDS[unit])]
    terms = [
        f"(({_change(result, variable)}) / {_number(high - low, 3)}) ** 2"
        for variable, (low, high) in test.ranges.items()
        if variable in _setpoints(result)
    ]
    lines += [
        "",
        '# FILL IN: the objective, such as m.maximize(3 * m["product"] - 0.1 * m["steam"], unit="$/h", per="h").',
        "# This one only keeps the inputs where they were.",
        f"m.minimize({' + '.join(terms) or 0})",
        "return m",
    ]
    head = (
        '"""Identified from a step test. Each gain is a parameter, whose deviation is its standard error."""\n\n'
        "from supervisor import Model\n\n\ndef build() -> Model:\n"
    )
    return head + "".join(f"    {line}\n" if line else "\n" for line in lines)


def settings_text(result: Identification, reading: ReplaySettings) -> str:
    test = result.test
    period = rounded(max(_settling(result) / CYCLES_TO_SETTLE, test.step), 2)
    integrals = {f"{channel.output}/rate.integral": 0 for channel in result.channels if _integrates(channel)}
    lines = [
        "# Enough to rehearse with. To connect to a plant, replace the address and each node with the real ones.",
        "",
        "[plant]",
        f'model = "{MODEL}"',
        "",
        "[supervisor]",
        'mode = "advisory"  # it writes no set-point until this is "closed-loop"',
        f'strategy = "{"drto" if integrals else "rte"}"',
        f"period = {period!r}  # seconds",
        "",
        "[opcua]",
        'url = "opc.tcp://127.0.0.1:4840"',
        'security = "none"  # for the emulator; a real server gets certificates',
        "",
        "[handshake]",
        f"enable = {_node('RTO.Enable')}",
        f"heartbeat = {_node('RTO.Heartbeat')}",
    ]
    noises = {name: rounded(fit.noise, 2) for name, fit in result.outputs.items() if fit.noise > 0}
    for name in (*result.outputs, *test.disturbances):
        lines += ["", f"[measurements.{toml_key(name)}]", f"node = {_node(name)}"]
        if name in noises:
            lines.append(f"sigma = {rounded(result.outputs[name].rms, 2)!r}  # what the fit left unexplained")
    for name in _setpoints(result):
        low, high = test.ranges[name]
        lines += ["", f"[setpoints.{toml_key(name)}]", f"node = {_node(name)}"]
        lines.append(f"max_step = {rounded((high - low) / STEPS, 2)!r}  # FILL IN: the most that one cycle may move it")
    if integrals:
        lines += ["", "[drto]  # an integrating output has no steady state for rte to work on"]
        lines.append(f"horizon = {rounded(CYCLES_TO_SETTLE * period)!r}  # seconds")
    if options := reading.model_dump(exclude_defaults=True):
        lines += ["", "[replay]", *(f"{key} = {_toml(value)}" for key, value in options.items())]
    lines += [
        "",
        "[emulator.scenarios.from-rest]",
        f"duration = {rounded(REHEARSAL * period)!r}",
        f"start = {_toml({name: test.rest[name] for name in _setpoints(result)})}",
        f"sensors = {_toml({name: {'noise': noise} for name, noise in noises.items()})}",
    ]
    if integrals:
        lines.append(f"initial = {_toml(integrals)}")
    return "\n".join(lines) + "\n"


def _setpoints(result: Identification) -> list[str]:
    """The inputs that the model can answer for. An optimiser would move any other for free."""
    acting = {channel.input for channel in result.channels if channel.in_model}
    return [name for name in result.test.inputs if name in acting and name not in result.test.disturbances]


def _settling(result: Identification) -> float:
    responses = [channel.transfer for channel in result.channels if channel.transfer and channel.in_model]
    return max([10 * result.test.step, *(transfer.settling for transfer in responses)])


def _integrates(channel: Channel) -> bool:
    return channel.in_model and channel.transfer is not None and channel.transfer.shape.integrating


def _input(result: Identification, name: str) -> str:
    test = result.test
    (low, high), rest, unit = test.ranges[name], test.rest[name], _unit(result, name)
    if name in test.disturbances:
        deviation = _number(max(high - rest, rest - low), 2)
        return f"m.disturbance({toml_text(name)}, {rest!r}, deviation={deviation}{unit})"
    unused = "" if name in _setpoints(result) else "  # no set-point, since none of its channels is in the model"
    return f"m.input({toml_text(name)}, {rest!r}, min={low!r}, max={high!r}{unit}){unused}"


def _output(result: Identification, name: str, seconds: float) -> Iterator[str]:
    """Integrating channels are summed before one integrator: it is their sum that must balance, not each alone."""
    fit, channels = result.outputs[name], [channel for channel in result.channels if channel.output == name]
    yield f"# {printable(name)}"
    yield f"y = {_number(fit.level, 7)}"
    if integrating := any(map(_integrates, channels)):
        yield f"rate = {_number(fit.ramp * seconds)}  # with the inputs at rest"
    for channel in channels:
        if not channel.trusted:
            yield printable(f"# {channel.input} is {verdict(channel)}.")
        if channel.transfer:
            for line in _channel(result, channel, channel.transfer, seconds, integrating):
                yield line if channel.in_model else f"# {line}"
    if integrating:
        yield f"y += m.transfer({toml_text(f'{name}/rate')}, rate, integrating=True)"
    yield f"m.output({toml_text(name)}, y, min=None, max=None{_unit(result, name)})  # FILL IN: its limits"


def _channel(
    result: Identification, channel: Channel, transfer: Transfer, seconds: float, summed: bool
) -> Iterator[str]:
    """With `summed`, an integrating channel adds to the output's rate."""
    shape, label = transfer.shape, f"{channel.output}/{channel.input}"
    per = seconds if shape.integrating else 1.0
    gain, error = _number(transfer.gain * per), _number(channel.gain_error * per, 2)
    yield f"gain = m.parameter({toml_text(f'{label}.gain')}, {gain}, deviation={error})"
    keywords = ["gain=gain"]
    if shape.lags:
        keywords.append(f"lags=[{', '.join(_number(lag / seconds) for lag in sorted(shape.lags, reverse=True))}]")
    if shape.lead:
        keywords.append(f"lead={_number(transfer.lead / seconds)}")
    if shape.delay:
        keywords.append(f"delay={_number(shape.delay / seconds, 3)}")
    if shape.integrating and not summed:
        keywords.append("integrating=True")
    total = "rate" if shape.integrating and summed else "y"
    yield f"{total} += m.transfer({toml_text(label)}, {_change(result, channel.input)}, {', '.join(keywords)})"


def _change(result: Identification, name: str) -> str:
    rest = result.test.rest[name]
    return f"m[{toml_text(name)}]" + (f" {'-' if rest > 0 else '+'} {abs(rest)!r}" if rest else "")


def _unit(result: Identification, name: str) -> str:
    return f", unit={toml_text(printable(unit))}" if (unit := result.test.units[name]) else ""


def _number(value: float, digits: int = 4) -> str:
    return repr(rounded(value, digits))


def _node(name: str) -> str:
    return toml_text(f"nsu=urn:plant;s={name}")


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{toml_key(key)} = {_toml(item)}' for key, item in value.items())} }}"
    return json.dumps(value, ensure_ascii=False)
