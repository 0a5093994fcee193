"""The keys of `[design]` that the structure studies use."""

from supervisor.settings.table import Table


class StructureSettings(Table):
    """The keys of the structure studies."""
