"""Gets the private server running, with its database and a current extension."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import psycopg
from psycopg import sql

from chimatch._extension.source import Source, packaged
from chimatch._extension.upgrade import bring_up_to_date
from chimatch._server import address
from chimatch._server.cluster import Cluster
from chimatch_kernel.problems import NOT_READY, ChimatchError

_RECOVERY_S = 120


@contextmanager
def private_cluster() -> Iterator[Cluster]:
    """The caller's own cluster, for this process alone to change."""
    cluster = Cluster(address.server_folder())
    try:
        with cluster.locked():
            yield cluster
    except OSError as error:
        raise ChimatchError(
            f"cannot keep a private server in {cluster.folder}",
            detail=str(error),
            hint="Set CHIMATCH_HOME to a folder of your own, or give --dsn.",
            sqlstate=NOT_READY,
        ) from None


def prepare(extension: bool = True) -> None:
    with private_cluster() as cluster:
        serve(cluster, packaged(), extension)


def serve(cluster: Cluster, source: Source, extension: bool = True) -> None:
    """Without `extension`, the database's copy is left as it is."""
    cluster.provide(source)
    cluster.start()
    with _when_ready(cluster) as admin:
        if not admin.execute("SELECT FROM pg_database WHERE datname = %s", [address.DATABASE]).rowcount:
            admin.execute(sql.SQL("CREATE DATABASE {}").format(sql.Identifier(address.DATABASE)))
    if extension:
        with psycopg.connect(cluster.dsn(), autocommit=True, client_encoding="UTF8") as connection:
            bring_up_to_date(connection, source, cluster.extensions)


def _when_ready(cluster: Cluster) -> psycopg.Connection:
    """A server that listens may still be recovering from a crash, or on its way down."""
    deadline = time.monotonic() + _RECOVERY_S
    while True:
        try:
            return psycopg.connect(cluster.dsn("postgres"), autocommit=True)
        except psycopg.OperationalError as error:
            passing = "the database system is" in str(error) or not cluster.listening()
            if not passing or time.monotonic() > deadline:
                raise ChimatchError(
                    "the private server refuses connections",
                    detail=str(error),
                    hint=f"Its log is {cluster.log}.",
                    sqlstate=NOT_READY,
                ) from None
        time.sleep(0.2)
        cluster.start()
