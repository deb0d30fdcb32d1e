"""Brings a database's extension to the build whose files the server has just been given."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psycopg
from psycopg import sql
from psycopg.conninfo import make_conninfo

from chimatch._extension import state
from chimatch._extension.contents import Contents, contents
from chimatch._extension.draft import draft
from chimatch._extension.source import Source, update_script, write_files
from chimatch_kernel.problems import BUSY, NOT_READY, ChimatchError

_START_AGAIN = (
    "Nothing was changed. Go back to the build that made it, or run DROP EXTENSION chimatch in psql and try "
    "again: catalogues and result tables stay, but registrations, priors and the history of runs go."
)


def bring_up_to_date(connection: psycopg.Connection, source: Source, folder: Path) -> str:
    """Says what it did. `folder` is where this process can write the scripts that the server reads."""
    found = state.installed(connection)
    try:
        if found is None:
            state.create(connection)
            done = f"created chimatch {source.version}"
        elif state.is_current(found, source):
            done = f"chimatch {source.version} is up to date"
        else:
            state.refuse_newer(found, source)
            done = _update(connection, found, source, folder)
    except psycopg.errors.LockNotAvailable:
        raise ChimatchError(
            "the extension cannot be updated while another session is using it",
            hint="Try again when the runs in progress have ended.",
            sqlstate=BUSY,
        ) from None
    except psycopg.DatabaseError as error:
        raise ChimatchError(
            f"could not install chimatch {source.version} in the database: "
            f"{error.diag.message_primary or error}",
            detail=error.diag.message_detail or error.diag.context,
            hint=error.diag.message_hint if found is None else "Nothing was changed.",
            sqlstate=error.sqlstate or NOT_READY,
        ) from None
    if not state.is_current(state.installed(connection), source):
        raise ChimatchError(
            f"the server does not read its extension from {folder}",
            hint="Run chimatch install on the server's own machine, with that server's --pg-config.",
            sqlstate=NOT_READY,
        )
    return done


def _update(connection: psycopg.Connection, found: state.Installed, source: Source, folder: Path) -> str:
    with connection.transaction():
        connection.execute("SELECT pg_catalog.pg_advisory_xact_lock(%s)", [state.LOCK])
        connection.execute("SET LOCAL lock_timeout = '10s'")
        if found.version != source.version:
            _update_to(connection, source.version)
            return f"updated chimatch from {found.version} to {source.version}"
        _replace_functions(connection, source, folder)
        return f"replaced the functions of chimatch {source.version} with this build's"


def _update_to(connection: psycopg.Connection, version: str) -> None:
    connection.execute(sql.SQL("ALTER EXTENSION chimatch UPDATE TO {}").format(version))


def _replace_functions(connection: psycopg.Connection, source: Source, folder: Path) -> None:
    """Between two builds of one version there is no migration, so go by way of a passing version."""
    changes = draft(contents(connection), fresh_contents(connection))
    if changes.by_hand:
        raise ChimatchError(
            f"the database has another build of chimatch {source.version}, "
            "which differs in more than its functions",
            detail="; ".join(changes.by_hand[:8]),
            hint=_START_AGAIN,
            sqlstate=NOT_READY,
        )
    scripts = {
        f"chimatch--{source.version}--{source.build}.sql": update_script(changes.script),
        f"chimatch--{source.build}--{source.version}.sql": "",
    }
    try:
        write_files(folder, scripts)
        _update_to(connection, source.build)
        _update_to(connection, source.version)
    finally:
        for name in scripts:
            (folder / name).unlink(missing_ok=True)


def fresh_contents(connection: psycopg.Connection) -> Contents:
    """What CREATE EXTENSION gives on this server now."""
    with scratch_database(connection) as scratch:
        state.create(scratch)
        return contents(scratch)


@contextmanager
def scratch_database(beside: psycopg.Connection) -> Iterator[psycopg.Connection]:
    name = f"chimatch_scratch_{secrets.token_hex(6)}"
    dsn = make_conninfo(beside.info.dsn, password=beside.info.password or None)
    with psycopg.connect(dsn, autocommit=True) as admin:
        admin.execute(sql.SQL("CREATE DATABASE {} TEMPLATE template0").format(sql.Identifier(name)))
        try:
            with psycopg.connect(dsn, dbname=name, autocommit=True) as scratch:
                yield scratch
        finally:
            admin.execute(sql.SQL("DROP DATABASE {} WITH (FORCE)").format(sql.Identifier(name)))
