"""`[rto]`: classical steady-state optimisation."""

from supervisor.settings.tables.base import NotNegative, Table


class RtoSettings(Table):
    min_gain: NotNegative | None = None  # in the objective's unit
