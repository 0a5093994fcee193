"""The daemon's state in Prometheus's text format."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, get_args

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from supervisor.cycle.state import Mode
from supervisor.monitor.alarms import subject
from supervisor.monitor.live_state import View

Samples = Iterable[tuple[Sequence[Any], float | None]]  # labels and value; a value of None is left out


class Metrics:
    """A Prometheus collector over one `View`."""

    def __init__(self, view: View) -> None:
        self._view = view

    def text(self) -> bytes:
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        yield from self._daemon()
        yield from self._plant()

    def _daemon(self) -> Iterator[Metric]:
        view, counts, status = self._view, self._view.counts, self._view.status()
        modes, ran = get_args(Mode), view.decision is not None
        faults = {(note.event, str(subject(note) or "")): 1 for note in view.faults}
        yield _family("healthy", "1 if the health check passes.", [], [((), status.healthy)])
        yield _family("mode", "1 for the present mode.", ["mode"], (([mode], mode == status.mode) for mode in modes))
        yield _family("fault", "1 for each lasting condition.", ["event", "subject"], faults.items())
        yield _family("last_cycle_timestamp_seconds", "When the last cycle ran.", [], [((), status.wall)])
        yield _family("cycle_duration_seconds", "How long it took.", [], [((), view.seconds if ran else None)])
        yield _family("cycles_total", "Cycles since the start.", [], [((), counts.cycles)])
        in_mode = (([mode], counts.time.modes.get(mode, 0.0)) for mode in modes)
        yield _family("mode_seconds_total", "Plant time in each mode.", ["mode"], in_mode)
        yield _family("held_seconds_total", "Plant time held, by cause.", ["cause"], _by_name(counts.time.held))
        yield _family(
            "writes_total", "Set-point writes, once read back.", ["name", "outcome"], counts.read_backs.items()
        )
        yield _family("events_total", "Events of the log.", ["event", "level"], counts.events.items())

    def _plant(self) -> Iterator[Metric]:
        model, decision, status = self._view.setup.model, self._view.decision, self._view.status()
        proposal = decision.proposal if decision else None
        for name, meaning, values in (
            ("measurement", "Each measurement that passed its checks.", decision.measured if decision else {}),
            ("setpoint", "Each set-point as read from the DCS.", status.setpoints),
            ("target", "Where each set-point is heading.", status.target),
        ):
            units = {key: model.variables[key].unit if key in model.variables else "" for key in values}
            yield _family(name, meaning, ["name", "unit"], (((key, units[key]), values[key]) for key in values))
        yield _family("shadow_price", "Of each active limit.", ["limit"], _by_name(status.active))
        yield _family(
            "backoff", "The margin kept inside each limit.", ["limit"], _by_name(proposal.backoff if proposal else {})
        )
        unfit = [str(subject(note)) for note in self._view.faults if note.event == "model_unfit"]
        predicted = {name: name in unfit for name in (*(proposal.predicted if proposal else ()), *unfit)}
        yield _family(
            "model_unfit", "1 for each variable that the model no longer fits.", ["name"], _by_name(predicted)
        )
        for name, meaning in (("objective", "The model's objective."), ("target_gain", "Expected at the target.")):
            yield _family(name, meaning, ["unit"], [([model.objective_unit], getattr(proposal, name, None))])


def _by_name(values: Mapping[str, float]) -> Samples:
    return (([name], value) for name, value in values.items())


def _family(name: str, meaning: str, labels: list[str], samples: Samples) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"rto_{name}", meaning, labels=labels)
    for texts, value in samples:
        if value is not None:
            family.add_metric([str(text).encode(errors="replace").decode() for text in texts], float(value))
    return family
