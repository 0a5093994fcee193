"""Set-point laws (Kookos, 2005): each set-point follows a polynomial in the measured disturbances.

The laws were designed to keep the limits, but on the nominal model and over the expected disturbances. So their
values are projected on the limits of the corrected model,

    min over s of |(s - law(d)) / max_step|^2 / 2   subject to   excess(s, d) <= 0,

and each cycle takes one SQP step towards that projection.
"""

from typing import Any

import numpy as np

from supervisor.design.structure.laws import Form, Laws
from supervisor.design.structure.online_study import first_laws
from supervisor.errors import InputError, NoResult
from supervisor.estimation.corrected_model import CorrectedModel
from supervisor.events import Event, Note
from supervisor.memory import Memory
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.numerics.steady.projection import ProjectionProblem
from supervisor.numerics.steady.search import best_move, search
from supervisor.numerics.steady.sqp import LocalQp, SqpStep
from supervisor.signals.cycle_input import CycleInput, Request
from supervisor.strategies.interface import Proposal
from supervisor.strategies.policy_study import StudySchedule
from supervisor.strategies.steady_problem import SteadyProblem, SteadyStrategy
from supervisor.text import assignments, listing

LAW_EXTRAPOLATED = Event("law_extrapolated", "warning", ("name", "value"), lasting=True)
BEYOND = 1.05  # deviations; a disturbance at the very end of its range is no news
ON_LAW = 0.01  # of max_step: a set-point this near to its law is said to be on it
UNDER_WAY = 0.5  # of max_step: a set-point further than this from the projection has not arrived


class Policy(SteadyStrategy):
    """The strategy `policy`. With `policy.study_every`, the second worker refreshes its laws."""

    optimises = False

    def __init__(self, plant: OperatedPlant) -> None:
        super().__init__(plant)
        settings = self.setup.settings
        form = Form(settings.policy.scales(self.setup.model, settings.measurements), settings.design.order)
        if settings.policy.laws:
            self._first_laws = Laws.of(form.scales, settings.policy.laws)
            form = Form(form.scales, max(form.order, self._first_laws.form.order))
        else:
            self._first_laws = self._design_laws(form)
        self._studies = StudySchedule(self.setup, self._first_laws, form) if settings.policy.study_every else None
        self.makes_requests = self._studies is not None

    def _design_laws(self, form: Form) -> Laws:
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
        notes = self._studies.receive(cycle_input, memory) if self._studies else []
        try:
            proposal = super().propose(cycle_input, corrected, memory)
        except NoResult as error:  # a hold must not lose what the study said
            proposal = Proposal(str(error), hold=True)
        proposal.notes = [*notes, *self._extrapolated(self._laws(memory), corrected)]
        proposal.request = self._studies.request(cycle_input, corrected, memory) if self._studies else None
        return proposal

    def work(self, request: Request) -> Any:
        assert self._studies is not None
        return self._studies.work(request)

    def decide(self, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory) -> Proposal:
        by_law = self._evaluate(self._laws(memory), corrected)
        problem = SteadyProblem(self.plant, cycle_input, corrected, memory)
        wanted = np.append([by_law[name] for name in problem.names], problem.s[len(by_law) :])
        bounds, multipliers = problem.bounds, np.zeros(len(self.model.limits))
        projection = ProjectionProblem.of(problem.nlp, wanted.clip(bounds.lower, bounds.upper), bounds.steps)
        target = search(projection, problem.inside(bounds, problem.present), bounds, multipliers)
        if target.failed or not projection.is_solved_by(target):
            raise NoResult(f"the model has no path of steady states towards the laws' {assignments(by_law)}")
        qp = problem.local_qp(problem.given_up(target))
        qp = LocalQp(ProjectionProblem.of(qp.nlp, target.s, bounds.steps), qp.sensitivities, problem.step_bounds)
        step = best_move(qp, multipliers)
        proposal = problem.proposal("", problem.moves(step.s), step.steady, target)
        proposal.active = {}  # what holds a law back has no shadow price in money
        proposal.figures = {f"law.{name}": value for name, value in by_law.items()}
        kept_off = self._kept_off(by_law, proposal.target, target, cycle_input)
        if target.violated.any():
            proposal.reason = problem.compromise(target) or (
                f"the model exceeds {problem.broken(target)} even at the set-points that come nearest to the limits"
            )
        elif proposal.moves:
            proposal.reason = f"moving towards the laws{kept_off}"
        elif (np.abs(target.s - step.s) > UNDER_WAY * problem.bounds.steps).any():
            proposal.reason = f"no move in this cycle's reach comes nearer to the laws{kept_off}"
        else:
            proposal.reason = f"as near to the laws as allowed{kept_off}" if kept_off else "on the laws"
        return proposal

    def _laws(self, memory: Memory) -> Laws:
        return self._studies.laws(memory) if self._studies else self._first_laws

    @staticmethod
    def _evaluate(laws: Laws, corrected: CorrectedModel) -> dict[str, float]:
        """Each set-point's value by its law."""
        names = list(laws.form.scales)
        if unread := [name for name in names if name not in corrected.known and laws.form.order]:
            raise NoResult(f"the laws need {listing(unread)}, which has had no good reading yet")
        disturbances = np.array([[corrected.known.get(name, 0.0) for name in names]])
        with np.errstate(all="ignore"):
            values = laws.values(names, disturbances)[0]
        if not np.isfinite(values).all():
            raise NoResult(f"the laws have no finite value at the present {listing(names)}")
        return dict(zip(laws.controlled, values.tolist(), strict=True))

    def _kept_off(
        self, by_law: dict[str, float], projected: dict[str, float], target: SqpStep, cycle_input: CycleInput
    ) -> str:
        """The tail of a reason, which names the set-points that are off their laws and what keeps them off."""
        off = [name for name, value in by_law.items() if abs(projected[name] - value) > ON_LAW * self.setup.steps[name]]
        priced = zip(self.model.limits, target.multipliers, strict=True)
        causes = [limit.name for limit, multiplier in priced if multiplier > 0]
        for name in off:
            loop = cycle_input.loops[name]
            if not loop.min <= by_law[name] <= loop.max:
                side = "max" if by_law[name] > loop.max else "min"
                causes.append(f"{name}: {loop.restriction}" if loop.restriction else f"{name}.{side}")
        return f"; {listing(off)} kept off by {listing(dict.fromkeys(causes))}" if off else ""

    @staticmethod
    def _extrapolated(laws: Laws, corrected: CorrectedModel) -> list[Note]:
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
