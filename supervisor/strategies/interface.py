"""What every strategy is given, and what it answers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

from supervisor.estimation.corrected_model import CorrectedModel
from supervisor.estimation.interface import Needs
from supervisor.events import Note
from supervisor.memory import Memory
from supervisor.numerics.steady.operated_plant import OperatedPlant
from supervisor.registry import STRATEGIES, registered
from supervisor.settings.setup import Setup
from supervisor.signals.cycle_input import CycleInput, Request


@dataclass
class Proposal:
    """A move that the strategy has checked on the model, or the reason why there is none.

    Gains are the model's estimate, in the objective's unit; a positive one is an improvement.
    """

    reason: str  # one sentence for the engineer, in the model's names
    hold: bool = False  # nothing trustworthy could be worked out
    moves: dict[str, float] = field(default_factory=dict)  # new values, each from its loop's low to high
    gain: float | None = None  # of this move
    target: dict[str, float] = field(default_factory=dict)  # the set-points that the moves lead to
    target_gain: float | None = None  # there, over staying here
    objective: float | None = None  # the model's, with the set-points left as they are
    active: dict[str, float] = field(default_factory=dict)  # limit to shadow price, at the target
    figures: dict[str, float | int | str | bool | None] = field(default_factory=dict)  # for the log
    plan: dict[str, list[float]] | None = None  # "time", in seconds from now, and variables along it
    notes: list[Note] = field(default_factory=list)
    request: Request | None = None
    known: dict[str, float] = field(default_factory=dict)  # this and the rest are added by the advisor
    backoff: dict[str, float] = field(default_factory=dict)
    predicted: dict[str, float] = field(default_factory=dict)  # what each sensor was expected to read
    corrections: list[dict[str, Any]] = field(default_factory=list)  # the largest, each a `Correction`
    backoff_costs: dict[str, float] = field(default_factory=dict)


class Strategy(ABC):
    """Built once in each worker. It keeps solvers, but no state: that belongs in the `Memory`.

    The constructor raises `InputError` for settings that it cannot work with, and builds whatever
    would make the first cycle slow.
    """

    needs = Needs()
    optimises = True  # its target is an optimum, so `Proposal.active` names every limit that binds there
    makes_requests = False  # if true, the daemon keeps a second worker ready for `work`

    def __init__(self, plant: OperatedPlant) -> None:
        self.plant = plant
        self.setup = plant.setup
        self.model = plant.model

    @abstractmethod
    def propose(self, cycle_input: CycleInput, corrected: CorrectedModel, memory: Memory) -> Proposal:
        """The fast work of one cycle. The same arguments always give the same answer."""

    def work(self, request: Request) -> Any:
        """The slow work that a proposal asked for. The result must be storable; `NoResult` says why there is none."""
        raise ValueError(f"{type(self).__name__} makes no requests")


def strategy_class(name: str) -> type[Strategy]:
    kind: type[Strategy] = registered(STRATEGIES, name)
    return kind


def runs_batches(setup: Setup) -> bool:
    """Whether the configured strategy drives a batch, which has no steady optimum."""
    return strategy_class(setup.settings.supervisor.strategy).needs.dynamics and setup.settings.drto.terminal == "free"
