"""`[monitor]`: the status page and the log."""

from ipaddress import ip_address
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from supervisor.settings.tables.base import Duration, Table


def _address(text: str) -> str:
    try:
        return str(ip_address(text))
    except ValueError:
        raise ValueError("should be an IP address of this machine, such as '127.0.0.1', with no port") from None


class MonitorSettings(Table):
    """`[monitor]`: where the status page listens, and how much is logged."""

    port: Annotated[int, Field(ge=0, le=65535)] | None = None  # no page without it; 0 takes a free one
    bind: Annotated[str, AfterValidator(_address)] = "127.0.0.1"
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_cycles: bool = True
    summary_every: Duration = 900.0  # also how often a lasting fault is repeated
