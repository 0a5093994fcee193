"""`browse`: find tags."""

import asyncio
import json
from typing import Annotated

import typer

from supervisor.cli.app import app
from supervisor.cli.common import AsJson, Config, Overrides, emit, show
from supervisor.errors import InputError, LinkError


@app.command()
def browse(
    config: Config,
    match: Annotated[str, typer.Option(help="Only tags whose path or id holds this text, in any case.")] = "",
    under: Annotated[str | None, typer.Option(metavar="NODE", help="Start at this node, not at the top.")] = None,
    limit: Annotated[int, typer.Option(min=1, help="Stop after this many tags.")] = 200,
    server: Annotated[str | None, typer.Option(metavar="NAME", help="One of opcua.servers.")] = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """List the server's tags, with ids ready to paste. It needs only the [opcua] table."""
    from supervisor.monitor.logs import silence_libraries
    from supervisor.opcua import browser
    from supervisor.opcua.security import Security
    from supervisor.opcua.session import connect
    from supervisor.settings.load import load_connection
    from supervisor.settings.tables.node import parse_node

    try:
        root = None if under is None else parse_node(under)
    except ValueError as error:
        raise InputError(f"--under: {error}") from None
    security = Security(load_connection(config, overrides or ()).server(server), server)
    silence_libraries()

    async def walk() -> browser.Listing:
        faults: list[str] = []
        listings = []
        for url in security.settings.urls:  # a stand-by is listed only if its partner cannot be
            try:
                async with connect(security, url) as session:
                    listings.append(await browser.browse(session, root, match, limit))
                    if not session.out_of_service:
                        break
            except LinkError as error:
                faults += error.problems
        if not listings:
            raise LinkError(*faults)
        return listings[-1]

    listing = asyncio.run(walk())
    tags, complete = listing.tags, listing.exhausted and not listing.unbrowsed
    if as_json:
        emit({"tags": [vars(tag) for tag in tags], "complete": complete, "unbrowsed": listing.unbrowsed})
        return
    for tag in tags:
        value = (
            tag.status
            if tag.status != "Good"
            else f"{tag.value:.7g}"
            if isinstance(tag.value, float)
            else repr(tag.value)
        )
        if tag.members:
            value = f"members {repr(', '.join(tag.members))[1:-1]}"
        elif tag.type.endswith("]") and tag.status == "Good":
            value = f"{value} at index 0"
        facts = f"{repr(tag.path)[1:-1]}: {tag.type}, {'writable' if tag.writable else 'read-only'}, {value}"
        print(f"node = {json.dumps(tag.node, ensure_ascii=False)}  # {facts}")  # a JSON string is a TOML string too
    for branch in listing.unbrowsed:
        print(f"# The server would not list {branch['path']!r} ({branch['node']!r}): {branch['status']}")
    if not listing.exhausted:
        show("# There may be more: narrow the search with --match or --under, or raise --limit.")
    elif complete and not tags:
        show("# No tag matches.")
