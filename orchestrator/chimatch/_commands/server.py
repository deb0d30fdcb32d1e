"""chimatch server start, stop and status."""

import click

from chimatch._server import address
from chimatch._server.private import prepare, private_cluster

# As pg_ctl status and init scripts have it.
_NOT_RUNNING = 3


@click.group("server")
def command() -> None:
    """Start, stop or inspect the private server, which lives under CHIMATCH_HOME."""


@command.command()
def start() -> None:
    """Start it, with the extension installed. Other commands do this when they need to."""
    prepare()
    click.echo(f"The private server is running in {address.server_folder()}")


@command.command()
def stop() -> None:
    """Stop it, ending any sessions. Its data stay."""
    stopped = False
    if address.server_folder().exists():
        with private_cluster() as cluster:
            stopped = cluster.stop()
    click.echo("The private server has stopped." if stopped else "The private server was not running.")


@command.command()
def status() -> None:
    """Say whether it is running. The exit status is 3 if it is not."""
    if not address.server_folder().exists():
        click.echo(f"The private server is not running. It will be made in {address.server_folder()}")
        raise SystemExit(_NOT_RUNNING)
    with private_cluster() as cluster:
        pid = cluster.pid()
    click.echo(f"The private server is {f'running as process {pid}' if pid else 'not running'}.")
    click.echo(f"data: {cluster.data}\nlog:  {cluster.log}")
    if pid is None:
        raise SystemExit(_NOT_RUNNING)
    click.echo(f"dsn:  {cluster.dsn()}")
