"""`[estimation.filter]`: the Kalman filter's tuning."""

from supervisor.settings.table import Table


class FilterSettings(Table):
    """The Kalman filter's tuning."""
