"""`[monitor]`: The status page and the logs."""

from supervisor.settings.table import Table


class MonitorSettings(Table):
    """The status page and the logs."""
