"""`[backoff]`: margins kept inside the limits."""

from pydantic import Field

from supervisor.settings.table import NotNegative, Table


class BackoffSettings(Table):
    fixed: dict[str, NotNegative] = Field(default_factory=dict)
