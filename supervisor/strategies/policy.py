"""Set-point laws: each set-point follows a polynomial in the measured disturbances, as far as the limits allow."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from supervisor.design.laws import Form, Laws
from supervisor.design.review import first_laws
from supervisor.errors import InputError, NoResult, listing
from supervisor.estimation.basis import Basis
from supervisor.estimation.situation import Memory, Request, Situation
from supervisor.events import Event, Note
from supervisor.model.compiled import Array
from supervisor.numerics.improve import Goal, Neighbourhood, Step, climb, improve
from supervisor.numerics.operation import Operation
from supervisor.numerics.steady import Slopes, Steady
from supervisor.strategies.interface import Proposal, Strategy
from supervisor.strategies.outlook import Outlook
from supervisor.strategies.reviews import Reviews

LAW_EXTRAPOLATED = Event("law_extrapolated", "warning", ("name", "value"), lasting=True)
BEYOND = 1.05  # deviations; a disturbance at the very end of its range is no news


@dataclass(frozen=True, kw_only=True)
class Nearness(Goal):
    """The plant's limits, with half the squared distance from `wanted`, counted in `steps`, as the cost."""

    wanted: Array
    steps: Array

    @classmethod
    def to(cls, wanted: Array, outlook: Outlook) -> "Nearness":
        goal = outlook.goal
        return cls(goal.map, goal.signs, goal.bounds, goal.tilt, goal.origin, wanted=wanted, steps=outlook.range.steps)

    def judge(self, steady: Steady) -> tuple[float, Array]:
        gap = (self.map.held_values(steady.values) - self.wanted) / self.steps
        return float(gap @ gap) / 2, super().judge(steady)[1]

    def gradients(self, slopes: Slopes) -> tuple[Array, Array]:
        return (self.map.held_values(slopes.at.values) - self.wanted) / self.steps**2, super().gradients(slopes)[1]

    def curvature(self, slopes: Slopes, prices: Array) -> Array:
        bent = self.map.curvature(slopes, np.append(0.0, prices * self.signs)) if prices.any() else 0.0
        return np.diag(self.steps**-2.0) + bent

    def explains(self, step: Step) -> bool:
        """Whether limits account for the distance that is left. If not, it is the steady states that end there."""
        if (slopes := self.map.slopes(step.steady)) is None:
            return False
        gradient, rows = self.gradients(slopes)
        short = step.s != self.wanted
        unexplained = np.abs((gradient + step.prices @ rows + step.pushes) * self.steps)[short].max(initial=0.0)
        return bool(step.violated.any() or unexplained < 0.1 + 0.01 * np.abs(gradient * self.steps).max())


class Policy(Strategy):
    def __init__(self, operation: Operation) -> None:
        super().__init__(operation)
        operation.require_determined()
        settings = self.setup.settings
        form = Form(settings.policy.scales(self.setup.model, settings), settings.design.order)
        if settings.policy.laws:
            self._laws = Laws.of(form.scales, settings.policy.laws)
            form = Form(form.scales, max(form.order, self._laws.form.order))
        else:
            self._laws = self._first_laws(form)
        self._reviews = Reviews(self.setup, self._laws, form) if settings.policy.study_every else None
        self.makes_requests = self._reviews is not None

    def _first_laws(self, form: Form) -> Laws:
        try:
            structure = first_laws(self.setup, form)
        except (NoResult, InputError) as error:
            cause = str(error)
        else:
            if structure.usable and structure.laws:
                return structure.laws
            cause = structure.message
        raise InputError(
            f"policy.laws: missing, and none could be worked out for {listing(self.setup.valves)}: {cause}. "
            "Write them, or see what `design structure` recommends"
        )

    def propose(self, situation: Situation, basis: Basis, memory: Memory) -> Proposal:
        reviews = self._reviews
        notes = reviews.hear(situation, memory) if reviews else []
        laws = reviews.laws(memory) if reviews else self._laws
        try:
            proposal = self._follow(laws, situation, basis, memory)
        except NoResult as error:  # not raised on, or what the study said would be lost
            proposal = Proposal(str(error), hold=True)
        proposal.notes = [*notes, *self._extrapolated(laws, basis)]
        proposal.request = reviews.ask(situation, basis, memory) if reviews else None
        return proposal

    def work(self, request: Request) -> Any:
        assert self._reviews is not None
        return self._reviews.work(request)

    def _follow(self, laws: Laws, situation: Situation, basis: Basis, memory: Memory) -> Proposal:
        """Head for the set-points nearest to the laws that keep every limit on the model."""
        names = list(laws.form.scales)
        if unread := [name for name in names if name not in basis.known and laws.form.order]:
            raise NoResult(f"the laws need {listing(unread)}, which has had no good reading yet")
        values = np.array([[basis.known.get(name, 0.0) for name in names]])
        with np.errstate(all="ignore"):
            by_law = dict(zip(laws.held, laws.values(names, values)[0].tolist(), strict=True))
        if not np.isfinite(list(by_law.values())).all():
            raise NoResult(f"the laws have no finite value at the present {listing(names)}")
        outlook = Outlook(self.operation, situation, basis, memory)
        wanted = np.append([by_law[name] for name in outlook.names], outlook.s[len(by_law) :])
        wanted = wanted.clip(outlook.range.lower, outlook.range.upper)
        prices = np.zeros(len(self.model.limits))
        goal = Nearness.to(wanted, outlook)
        target = climb(goal, outlook.inside(outlook.range, outlook.present), outlook.range, prices)
        if target is None or not goal.explains(target):
            shown = listing(f"{name} = {value:g}" for name, value in by_law.items())
            raise NoResult(f"the model has no path of steady states towards the laws' {shown}")
        near = Neighbourhood(Nearness.to(target.s, outlook), outlook.neighbourhood().slopes, outlook.reach)
        step = improve(near, prices)
        proposal = outlook.proposal("", outlook.moves(step.s), step.steady, target)
        proposal.active = {}  # what holds a law back has no shadow price in money
        proposal.figures = {f"law.{name}": value for name, value in by_law.items()}
        proposal.reason = self._reason(outlook, step, target, by_law, proposal, situation)
        return proposal

    def _reason(
        self,
        outlook: Outlook,
        step: Step,
        target: Step,
        by_law: dict[str, float],
        proposal: Proposal,
        situation: Situation,
    ) -> str:
        if target.violated.any():
            return f"the model exceeds {outlook.broken(target)} even at the set-points that come nearest to the limits"
        short = [
            name for name, value in by_law.items() if abs(proposal.target[name] - value) > 0.01 * self.setup.steps[name]
        ]
        causes = [limit.name for limit, price in zip(self.model.limits, target.prices, strict=True) if price > 0]
        for name in short:
            loop = situation.loops[name]
            if not loop.min <= by_law[name] <= loop.max:
                side = "max" if by_law[name] > loop.max else "min"
                causes.append(f"{name}: {loop.restriction}" if loop.restriction else f"{name}.{side}")
        but = f"; {listing(short)} kept off by {listing(dict.fromkeys(causes))}" if short else ""
        if proposal.moves:
            return f"moving towards the laws{but}"
        if (np.abs(target.s - step.s) > 0.5 * outlook.range.steps).any():
            return f"no move in this cycle's reach comes nearer to the laws{but}"
        return f"as near to the laws as allowed{but}" if short else "on the laws"

    def _extrapolated(self, laws: Laws, basis: Basis) -> list[Note]:
        return [
            LAW_EXTRAPOLATED(
                f"{name} = {value:.6g} is outside the range that the laws were made for, "
                f"{scale.nominal:g} +- {scale.deviation:g}",
                name=name,
                value=value,
            )
            for name, scale in laws.form.scales.items()
            if abs((value := basis.known.get(name, scale.nominal)) - scale.nominal) > BEYOND * scale.deviation
        ]
