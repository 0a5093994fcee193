"""The keys of `[design]` that the backoff studies use."""

from supervisor.settings.table import Table


class BackoffStudySettings(Table):
    """The keys of the backoff studies."""
