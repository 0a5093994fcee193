"""Checks of `[drto]` and `[policy]` against the model and the tags."""

from collections.abc import Iterator

from supervisor.errors import suggestion
from supervisor.model.compiled import CompiledModel, Kind
from supervisor.settings.checks.names import not_among
from supervisor.settings.root import Settings
from supervisor.settings.tables.base import misnamed
from supervisor.settings.tables.drto import Campaign
from supervisor.settings.tables.policy import miscounted
from supervisor.text import listing

CHOSEN: tuple[Kind, ...] = ("state", "algebraic", "input", "output")


def drto_problems(model: CompiledModel, settings: Settings) -> Iterator[str]:
    drto = settings.drto
    moved = list(settings.setpoints) or model.names("input")
    yield from not_among("drto.move_penalty", sorted(drto.move_penalty), moved, "a set-point")
    yield from misnamed(model, "drto.start", drto.start, *CHOSEN)
    if drto.campaign:
        yield from _target_problems(drto.campaign, model)
        yield from _campaign_problems(drto.campaign, settings)


def _target_problems(campaign: Campaign, model: CompiledModel) -> Iterator[str]:
    yield from misnamed(model, "drto.campaign.end_value", campaign.end_value, *CHOSEN)
    numbered = {f".targets.{number}": target for number, target in campaign.targets.items()}
    for key, target in {"": campaign, **numbered}.items():
        yield from misnamed(model, f"drto.campaign{key}.end", target.end, *CHOSEN)
        yield from misnamed(model, f"drto.campaign{key}.spec", target.spec, *CHOSEN)
        for name, value in target.end.items():
            spec = (campaign.spec | target.spec).get(name)
            if spec and not spec.ends[0] <= value <= spec.ends[1]:
                yield f"drto.campaign{key}.end.{name}: {value:g} is outside its own spec"


def _campaign_problems(campaign: Campaign, settings: Settings) -> Iterator[str]:
    drto = settings.drto
    key = "drto.campaign"
    if campaign.shortest and drto.horizon and campaign.shortest > drto.horizon:
        yield f"{key}.shortest: {campaign.shortest:g} s is longer than drto.horizon, the longest"
    if campaign.signal is not None and campaign.signal not in settings.signals:
        hint = suggestion(campaign.signal, settings.signals)
        yield f"{key}.signal: there is no [signals.{campaign.signal}]{hint}"
    if campaign.settle and drto.terminal == "free":
        yield f'{key}.settle: a campaign with terminal = "free" ends with its transition, and does not settle'
    elif campaign.settle and not (
        campaign.spec or all(target.spec for target in campaign.targets.values() or [campaign])
    ):
        yield f"{key}.settle: give a spec too, which is what ends the transition"
    for number in campaign.targets:
        if not (number.isascii() and number.isdigit() and len(number) < 16 and number == str(int(number))):
            yield f"{key}.targets.{number}: name a target by the whole number that selects it, such as 2"
    if campaign.targets and campaign.signal is None and campaign.target is None:
        yield f"{key}.targets: say which one is in force, with signal or target"
    if campaign.target is not None and str(campaign.target) not in campaign.targets:
        yield f"{key}.target: there is no [{key}.targets.{campaign.target}]"


def policy_problems(model: CompiledModel, settings: Settings) -> Iterator[str]:
    policy = settings.policy
    yield from misnamed(model, "policy.disturbances", policy.disturbances or (), "disturbance")
    yield from misnamed(model, "policy.laws", policy.laws, "state", "algebraic", "output", "input")
    if policy.disturbances is not None and not policy.laws:
        yield "policy.disturbances: these scale the laws, and there is no [policy.laws]"
    for name in policy.disturbances or ():
        if name in model.variables and name not in settings.measurements:
            yield f"policy.disturbances: a law needs the value of {name}, so add [measurements.{name}]"
        elif name in model.variables and policy.study_every and not model.variables[name].deviation:
            yield f"policy.study_every: the model gives {name} no deviation, so there is no range to study"
    for name, law in policy.laws.items():
        if reason := miscounted(len(law), list(policy.scales(model, settings.measurements))):
            yield f"policy.laws.{name}: {reason}"
    if policy.laws and settings.setpoints:
        for name in policy.laws:
            if name in model.variables and name not in settings.setpoints:
                yield f"policy.laws: {name} is not a set-point{suggestion(name, settings.setpoints)}"
        if lawless := [name for name in settings.setpoints if name not in policy.laws]:
            yield f"policy.laws: missing for {listing(lawless)}; give every set-point a law, or none"
