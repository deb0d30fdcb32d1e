"""chimatch psql."""

import os
import shutil

import click
from psycopg.conninfo import make_conninfo

from chimatch._connection import named_dsn, parse_dsn, resolve_dsn
from chimatch._server import address
from chimatch_kernel.problems import NOT_READY, ChimatchError


# Only the long --help is ours: -h is psql's.
@click.command("psql", context_settings={"ignore_unknown_options": True, "help_option_names": ["--help"]})
@click.option("--dsn", metavar="DSN", help="The database. By default CHIMATCH_DSN, else the private server.")
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
def command(dsn: str | None, arguments: tuple[str, ...]) -> None:
    """Open psql on the database, passing it any other arguments."""
    parameters = parse_dsn(named_dsn(dsn) or _private_dsn())
    environment = dict(os.environ)
    # Any user of the machine can read a command line.
    if password := parameters.pop("password", None):
        environment["PGPASSWORD"] = password
    if "sslpassword" in parameters:
        raise ChimatchError(
            "sslpassword cannot be passed to psql without showing it to other users",
            hint="Leave it out, and psql will ask for it; or put it in a connection service file.",
        )
    program = shutil.which("psql")
    if program is None:
        raise ChimatchError(
            "psql is not installed", hint="sudo apt-get install postgresql-client", sqlstate=NOT_READY
        )
    os.execve(program, [program, f"--dbname={make_conninfo(**parameters)}", *arguments], environment)


def _private_dsn() -> str:
    """An extension that cannot be updated is mended from psql, so it must not bar the way there."""
    try:
        return resolve_dsn()
    except ChimatchError as error:
        from chimatch._server.private import prepare

        prepare(extension=False)
        click.echo(f"WARNING: {error}", err=True)
        return address.socket_dsn(address.server_folder())
