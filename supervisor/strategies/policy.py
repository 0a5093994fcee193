"""Set-point laws: each set-point follows a polynomial in the measured disturbances, as far as the limits allow."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from supervisor.design.structure.laws import Form, Laws
from supervisor.design.structure.online_study import first_laws
from supervisor.errors import InputError, NoResult, listing
from supervisor.estimation.corrected_model import CorrectedModel
from supervisor.events import Event, Note
from supervisor.memory import Memory
from supervisor.model.compiled import Array
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.numerics.steady.sqp import LocalQp, SqpStep, SteadyNlp, solve_sqp, sqp_step
from supervisor.numerics.steady.steady_map import Sensitivities, SteadyState
from supervisor.signals.cycle_input import CycleInput, Request
from supervisor.strategies.interface import Proposal, Strategy
from supervisor.strategies.policy_study import StudySchedule
from supervisor.strategies.steady_problem import SteadyProblem

LAW_EXTRAPOLATED = Event("law_extrapolated", "warning", ("name", "value"), lasting=True)
BEYOND = 1.05  # deviations; a disturbance at the very end of its range is no news


@dataclass(frozen=True, kw_only=True)
class ProjectionProblem(SteadyNlp):
    """The plant's limits, with half the squared distance from `wanted`, counted in `steps`, as the cost."""

    wanted: Array
    steps: Array

    @classmethod
    def to(cls, wanted: Array, outlook: SteadyProblem) -> "ProjectionProblem":
        nlp = outlook.nlp
        return cls(
            nlp.map, nlp.signs, nlp.bounds, nlp.gradient_modifier, nlp.origin, wanted=wanted, steps=outlook.range.steps
        )

    def evaluate(self, steady: SteadyState) -> tuple[float, Array]:
        gap = (self.map.specified_values(steady.values) - self.wanted) / self.steps
        return float(gap @ gap) / 2, super().evaluate(steady)[1]

    def gradients(self, sensitivities: Sensitivities) -> tuple[Array, Array]:
        return (self.map.specified_values(sensitivities.at.values) - self.wanted) / self.steps**2, super().gradients(
            sensitivities
        )[1]

    def hessian(self, sensitivities: Sensitivities, multipliers: Array) -> Array:
        bent = self.map.hessian(sensitivities, np.append(0.0, multipliers * self.signs)) if multipliers.any() else 0.0
        return np.diag(self.steps**-2.0) + bent

    def explains(self, step: SqpStep) -> bool:
        """Whether limits account for the distance that is left. If not, it is the steady states that end there."""
        if (sensitivities := self.map.sensitivities(step.steady)) is None:
            return False
        gradient, rows = self.gradients(sensitivities)
        short = step.s != self.wanted
        unexplained = np.abs((gradient + step.multipliers @ rows + step.bound_multipliers) * self.steps)[short].max(
            initial=0.0
        )
        return bool(step.violated.any() or unexplained < 0.1 + 0.01 * np.abs(gradient * self.steps).max())


class Policy(Strategy):
    optimises = False

    def __init__(self, plant: OperatedPlant) -> None:
        super().__init__(plant)
        plant.require_determined()
        settings = self.setup.settings
        form = Form(settings.policy.scales(self.setup.model, settings.measurements), settings.design.order)
        if settings.policy.laws:
            self._laws = Laws.of(form.scales, settings.policy.laws)
            form = Form(form.scales, max(form.order, self._laws.form.order))
        else:
            self._laws = self._first_laws(form)
        self._reviews = StudySchedule(self.setup, self._laws, form) if settings.policy.study_every else None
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
            f"policy.laws: missing, and none could be worked out for {listing(self.setup.manipulated)}: {cause}. "
            "Write them, or see what `design structure` recommends"
        )

    def propose(self, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory) -> Proposal:
        reviews = self._reviews
        notes = reviews.hear(cycle_input, memory) if reviews else []
        laws = reviews.laws(memory) if reviews else self._laws
        try:
            proposal = self._follow(laws, cycle_input, corrected, memory)
        except NoResult as error:  # not raised on, or what the study said would be lost
            proposal = Proposal(str(error), hold=True)
        proposal.notes = [*notes, *self._extrapolated(laws, corrected)]
        proposal.request = reviews.ask(cycle_input, corrected, memory) if reviews else None
        return proposal

    def work(self, request: Request) -> Any:
        assert self._reviews is not None
        return self._reviews.work(request)

    def _follow(self, laws: Laws, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory) -> Proposal:
        """Head for the set-points nearest to the laws that keep every limit on the model."""
        names = list(laws.form.scales)
        if unread := [name for name in names if name not in corrected.known and laws.form.order]:
            raise NoResult(f"the laws need {listing(unread)}, which has had no good reading yet")
        values = np.array([[corrected.known.get(name, 0.0) for name in names]])
        with np.errstate(all="ignore"):
            by_law = dict(zip(laws.controlled, laws.values(names, values)[0].tolist(), strict=True))
        if not np.isfinite(list(by_law.values())).all():
            raise NoResult(f"the laws have no finite value at the present {listing(names)}")
        outlook = SteadyProblem(self.plant, cycle_input, corrected, memory)
        wanted = np.append([by_law[name] for name in outlook.names], outlook.s[len(by_law) :])
        wanted = wanted.clip(outlook.range.lower, outlook.range.upper)
        multipliers = np.zeros(len(self.model.limits))
        nlp = ProjectionProblem.to(wanted, outlook)
        target = solve_sqp(nlp, outlook.inside(outlook.range, outlook.present), outlook.range, multipliers)
        if target.failed or not nlp.explains(target):
            shown = listing(f"{name} = {value:g}" for name, value in by_law.items())
            raise NoResult(f"the model has no path of steady states towards the laws' {shown}")
        near = LocalQp(ProjectionProblem.to(target.s, outlook), outlook.neighbourhood().sensitivities, outlook.reach)
        step = sqp_step(near, multipliers)
        proposal = outlook.proposal("", outlook.moves(step.s), step.steady, target)
        proposal.active = {}  # what holds a law back has no shadow price in money
        proposal.figures = {f"law.{name}": value for name, value in by_law.items()}
        proposal.reason = self._reason(outlook, step, target, by_law, proposal, cycle_input)
        return proposal

    def _reason(
        self,
        outlook: SteadyProblem,
        step: SqpStep,
        target: SqpStep,
        by_law: dict[str, float],
        proposal: Proposal,
        cycle_input: CycleInput,
    ) -> str:
        if target.violated.any():
            return f"the model exceeds {outlook.broken(target)} even at the set-points that come nearest to the limits"
        short = [
            name for name, value in by_law.items() if abs(proposal.target[name] - value) > 0.01 * self.setup.steps[name]
        ]
        causes = [limit.name for limit, price in zip(self.model.limits, target.multipliers, strict=True) if price > 0]
        for name in short:
            loop = cycle_input.loops[name]
            if not loop.min <= by_law[name] <= loop.max:
                side = "max" if by_law[name] > loop.max else "min"
                causes.append(f"{name}: {loop.restriction}" if loop.restriction else f"{name}.{side}")
        but = f"; {listing(short)} kept off by {listing(dict.fromkeys(causes))}" if short else ""
        if proposal.moves:
            return f"moving towards the laws{but}"
        if (np.abs(target.s - step.s) > 0.5 * outlook.range.steps).any():
            return f"no move in this cycle's reach comes nearer to the laws{but}"
        return f"as near to the laws as allowed{but}" if short else "on the laws"

    def _extrapolated(self, laws: Laws, corrected: CorrectedModel) -> list[Note]:
        return [
            LAW_EXTRAPOLATED(
                f"{name} = {value:.6g} is outside the range that the laws were made for, "
                f"{scale.nominal:g} +- {scale.deviation:g}",
                name=name,
                value=value,
            )
            for name, scale in laws.form.scales.items()
            if abs((value := corrected.known.get(name, scale.nominal)) - scale.nominal) > BEYOND * scale.deviation
        ]
