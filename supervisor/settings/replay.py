"""`[replay]`: How a historian's export is read."""

from supervisor.settings.table import Table


class ReplaySettings(Table):
    """How a historian's export is read."""
