"""PI tunings for the loops that the configuration leaves untuned."""

from plant_emulator.truth import Start
from supervisor.errors import InputError
from supervisor.numerics.linear.loop_tuning import LoopTuner
from supervisor.settings.setup import Setup
from supervisor.settings.tables.emulator import Tuning
from supervisor.text import listing, rounded

ABOUT = 2.0  # a loop within this factor of its `lag` needs no remark


def tunings(setup: Setup, start: Start) -> tuple[dict[str, Tuning], list[str]]:
    """(a tuning for every set-point that has a loop, a remark on each self-tuned loop that misses its `lag`)."""
    given = setup.settings.emulator.loops
    names = [name for name, valve in setup.manipulated.items() if valve != name]
    if all(name in given for name in names):
        return {name: given[name] for name in names}, []
    tuner = LoopTuner(start.model, start.point, {name: setup.manipulated[name] for name in names})
    usual = tuner.usual_lag(setup.period)
    lags = {name: setup.settings.setpoints[name].lag or usual for name in names}
    if tuned := tuner.tunings(lags, given):
        return tuned, [
            f"{name} settles like a lag of {rounded(achieved, 2):g} s, not {lags[name]:g} s"
            for name, achieved in tuner.achieved_lags(tuned, min(lags.values())).items()
            if name not in given
            and setup.settings.setpoints[name].lag
            and not 1 / ABOUT < achieved / lags[name] < ABOUT
        ]
    untuned = listing(name for name in names if name not in given)
    raise InputError(
        f"emulator.loops: no stable tuning was found for {untuned}; give gain and reset, or pair the loops otherwise"
    )
