"""Options and arguments that several commands share."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from chimatch._session import ClientSession

dsn_option = click.option(
    "--dsn", metavar="DSN", help="The database. By default CHIMATCH_DSN, else the private server."
)
workers_option = click.option(
    "--workers",
    type=click.IntRange(1),
    metavar="N",
    help="Connections that work at once. Default: cores + 1, up to 4.",
)


def match_name(given: str) -> str:
    """A match's name, which may be given as its job file."""
    if not given.endswith(".toml"):
        return given
    from chimatch._job import read_job

    return read_job(Path(given)).name


@contextmanager
def opened(dsn: str | None) -> Iterator["ClientSession"]:
    from chimatch._connection import connect, require_extension
    from chimatch._session import ClientSession

    with closing(ClientSession(connect(dsn))) as session:
        require_extension(session.connection)
        yield session.configured()
