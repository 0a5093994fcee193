"""`[rto]`: Classical steady-state optimisation."""

from supervisor.settings.table import Table


class RtoSettings(Table):
    """Classical steady-state optimisation."""
