"""`[policy]`: Set-point laws."""

from supervisor.settings.table import Table


class PolicySettings(Table):
    """Set-point laws."""
