"""PI tunings for the loops that the configuration leaves untuned."""

from plant_emulator.truth import Start
from supervisor.errors import InputError
from supervisor.numerics.linear.loop_tuning import LoopTuner
from supervisor.settings.setup import Setup
from supervisor.settings.tables.emulator import Tuning
from supervisor.text import listing


def tunings(setup: Setup, start: Start) -> dict[str, Tuning]:
    """A tuning for every set-point that has a loop. An untuned one follows its set-point with about its `lag`."""
    given = setup.settings.emulator.loops
    names = [name for name, valve in setup.manipulated.items() if valve != name]
    if all(name in given for name in names):
        return {name: given[name] for name in names}
    tuner = LoopTuner(start.model, start.point, {name: setup.manipulated[name] for name in names})
    usual = tuner.usual_lag(setup.period)
    if tuned := tuner.tunings({name: setup.settings.setpoints[name].lag or usual for name in names}, given):
        return tuned
    untuned = listing(name for name in names if name not in given)
    raise InputError(
        f"emulator.loops: no stable tuning was found for {untuned}; give gain and reset, or pair the loops otherwise"
    )
