"""The command groups that the modules of `commands` add themselves to."""

from supervisor.cli.common import command_group, program

app = program("rto-supervisor", "A supervisory optimiser for process plants: your model, OPC UA in, set-points out.")
design = command_group("Studies of what to control, and how near the limits to run.")
app.add_typer(design, name="design")
