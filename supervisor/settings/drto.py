"""`[drto]`: Dynamic optimisation."""

from supervisor.settings.table import Table


class DrtoSettings(Table):
    """Dynamic optimisation."""
