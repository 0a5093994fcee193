"""`certificate`: make ours, and trust the server's."""

from typing import Annotated, Any

import typer

from supervisor.cli.app import app
from supervisor.cli.common import AsJson, Config, Overrides, emit, show, table
from supervisor.errors import LinkError


@app.command()
def certificate(
    config: Config,
    trust: Annotated[
        str | None,
        typer.Option(metavar="THUMBPRINT", help="Trust the server's certificate, if this is its thumbprint."),
    ] = None,
    further: Annotated[str | None, typer.Option("--server", metavar="NAME", help="One of opcua.servers.")] = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Make our certificate and key if they do not exist, and show the server's. No file is ever replaced."""
    from supervisor.monitor.logs import silence_libraries
    from supervisor.opcua import exchange
    from supervisor.settings.load import load_connection

    settings = load_connection(config, overrides or ()).server(further)
    silence_libraries()
    ours: dict[str, Any] | None = None
    if settings.security != "none" or settings.username is None:  # else only the server's is used, for the password
        own, made = exchange.ours(settings)
        ours = exchange.facts(own) | {"file": str(settings.certificate), "created": made}
    server: dict[str, Any] | None = None
    try:
        offered = exchange.theirs(settings)
    except LinkError as error:
        if trust is not None:
            raise
        advice = f"The server's certificate could not be fetched: {error}"
    else:
        if trust is not None:
            exchange.trust(settings, offered, trust)
        server = exchange.facts(offered[0]) | {"trusted": exchange.is_trusted(settings, offered)}
        advice = (
            "The server's certificate is trusted."
            if server["trusted"]
            else "The server's certificate is not trusted yet. Read its thumbprint on the server's own console, "
            "and run this command again with --trust THUMBPRINT."
        )
    if as_json:
        emit({"ours": ours, "server": server, "message": advice})
        return
    rows = [
        (key.capitalize(), ours[key] if ours else "-", repr(server[key]).strip("'") if server else "-")
        for key in ("subject", "uri", "thumbprint", "expires")
    ]
    if ours:
        done = "Made" if ours["created"] else "Kept"
        heading = f"{done} {settings.certificate}. The site must add it to the server's trusted clients."
    else:
        heading = "An unsecured channel needs no certificate of ours."
    show(heading, table(("", "Ours", "The server's"), rows), advice)
