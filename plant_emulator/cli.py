"""The `plant-emulator` program."""

from plant_emulator.commands.serve import serve
from plant_emulator.commands.simulate import simulate
from plant_emulator.commands.stress import stress
from supervisor.cli.common import launch, program

app = program("plant-emulator", "A stand-in for the plant and its control system, for rehearsals.")
app.command()(serve)
app.command()(simulate)
app.command()(stress)


def main() -> None:
    launch(app)
