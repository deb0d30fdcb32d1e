"""Takes readers from the whole old result to the whole new one.

A result is a partitioned table with one partition, so users' views, grants and indexes stay with the parent while
a run fills a table of its own, which then takes the partition's place.
"""

import time
from dataclasses import dataclass

from chimatch_kernel.problems import DENIED, EXISTS, NOT_READY, ChimatchError

from . import relations
from .catalogue import Column
from .columns import comment_of
from .session import Session, identifier, literal, sqlstate_of, value

_LOCK_NOT_AVAILABLE, _HAS_DEPENDENTS, _NOT_SUPPORTED = "55P03", "2BP01", "0A000"
_LOCK_TIMEOUT = "200ms"


@dataclass(frozen=True)
class Target:
    """A table to publish. Its rows collect in `pending`, in the same schema."""

    match: str
    schema: str
    table: str
    columns: list[Column]
    pending: str = ""

    @property
    def sql(self) -> str:
        return identifier(self.schema, self.table)

    @property
    def pending_sql(self) -> str:
        return identifier(self.schema, self.pending)


def marker(match: str) -> str:
    """The comment by which a table of rows is known as chimatch's own to replace or drop."""
    return f'Rows of the chimatch result "{match}". Query the table that this is a partition of.'


def partitions(session: Session, match: str, schema: str, table: str) -> list[str]:
    """The names of the table's partitions, if it is this match's result."""
    rows = session.query(
        """SELECT part.relname::text AS name
           FROM pg_class whole JOIN pg_namespace n ON n.oid = whole.relnamespace
           JOIN pg_inherits ON inhparent = whole.oid JOIN pg_class part ON part.oid = inhrelid
           WHERE n.nspname = $1::text AND whole.relname = $2::text AND part.relnamespace = n.oid
             AND obj_description(part.oid, 'pg_class') = $3::text""",
        *(schema, table, marker(match)),
    )
    return [row["name"] for row in rows]


def may_create(session: Session, schema: str) -> bool | None:
    """None if there is no such schema."""
    rights = "has_schema_privilege(oid, 'CREATE') AND has_schema_privilege(oid, 'USAGE')"
    return value(session, f"SELECT {rights} FROM pg_namespace WHERE nspname = $1::text", schema)  # type: ignore[no-any-return]


def check_destination(session: Session, match: str, schema: str, table: str) -> None:
    if not (allowed := may_create(session, schema)):
        raise ChimatchError(
            f'cannot write the result of match "{match}" to schema "{schema}", '
            + ("which does not exist" if allowed is None else "for lack of the CREATE privilege"),
            hint='Set output to "schema.table", with a schema where you may create tables.',
            sqlstate="3F000" if allowed is None else DENIED,
        )
    existing = relations.find(session, schema, table)
    if existing is not None and not (existing.owned and partitions(session, match, schema, table)):
        raise ChimatchError(
            f'{existing} already exists, and is not your result of match "{match}"',
            hint="Set output to another name, or rename that table. chimatch replaces only its own results.",
            sqlstate=EXISTS,
        )


def _definitions(columns: list[Column]) -> str:
    return ", ".join(f"{identifier(column.name)} {column.type}" for column in columns)


def create_pending(session: Session, target: Target) -> None:
    session.query(f"CREATE TABLE {target.pending_sql} ({_definitions(target.columns)})")
    session.query(f"COMMENT ON TABLE {target.pending_sql} IS {literal(marker(target.match))}")


def wait_for_old_snapshots(session: Session, patience_s: float) -> bool:
    """Whether every snapshot in the database now sees all the rows written so far."""
    horizon = value(session, "SELECT pg_snapshot_xmax(pg_current_snapshot())::xid::text")
    deadline = time.monotonic() + patience_s
    while value(
        session,
        """SELECT EXISTS (SELECT FROM pg_stat_clear_snapshot(), pg_stat_activity
                          WHERE datname = current_database() AND pid <> pg_backend_pid() AND usesysid IS NOT NULL
                            AND age(backend_xmin) > age($1::text::xid))""",
        horizon,
    ):
        if time.monotonic() > deadline:
            return False
        session.query("SELECT pg_sleep(0.02), pg_stat_clear_snapshot()")
    return True


def publish(session: Session, target: Target, may_swap: bool) -> list[str]:
    """Runs within the caller's transaction, and returns warnings.

    A swap is instant, but waits for readers, and would show a part of the new rows to a snapshot older than they
    are. In either case the rows are deleted and copied instead, which is slower and right for every reader.
    """
    check_destination(session, target.match, target.schema, target.table)
    if relations.find(session, target.schema, target.table) is None:
        _create(session, target)
    warnings = _align_columns(session, target)
    if not (may_swap and _swapped(session, target)):
        names = ", ".join(identifier(column.name) for column in target.columns)
        session.query(f"DELETE FROM {target.sql}")
        session.query(f"INSERT INTO {target.sql} ({names}) SELECT {names} FROM {target.pending_sql}")
        session.query(f"DROP TABLE {target.pending_sql}")
    return warnings


def _create(session: Session, target: Target) -> None:
    first = identifier(target.schema, f"{target.pending}_")
    session.query(f"CREATE TABLE {target.sql} ({_definitions(target.columns)}) PARTITION BY LIST (n_sources)")
    session.query(f"CREATE TABLE {first} PARTITION OF {target.sql} DEFAULT")
    session.query(f"COMMENT ON TABLE {first} IS {literal(marker(target.match))}")
    description = f'Result of the chimatch match "{target.match}". Each run replaces its rows.'
    session.query(f"COMMENT ON TABLE {target.sql} IS {literal(description)}")
    for column in target.columns:
        describe(session, target.sql, column)


def describe(session: Session, table: str, column: Column) -> None:
    session.query(
        f"COMMENT ON COLUMN {table}.{identifier(column.name)} IS {literal(comment_of(column) or '')}"
    )


def existing_columns(session: Session, target: Target) -> dict[str, str]:
    relation = relations.find(session, target.schema, target.table)
    return {} if relation is None else {column.name: column.type for column in relation.columns}


def _align_columns(session: Session, target: Target) -> list[str]:
    existing, warnings = existing_columns(session, target), []
    for column in target.columns:
        name, kind = identifier(column.name), existing.pop(column.name, None)
        if kind is None:
            session.query(f"ALTER TABLE {target.sql} ADD COLUMN {name} {column.type}")
            describe(session, target.sql, column)
        elif kind != column.type and not attempted(
            session, f"ALTER TABLE {target.sql} ALTER COLUMN {name} TYPE {column.type} USING NULL"
        ):
            raise ChimatchError(
                f'column "{column.name}" of {target.schema}.{target.table} must change from {kind} to '
                f"{column.type}, but a view uses it",
                hint="Drop that view and run again, or set output to another name.",
                sqlstate=NOT_READY,
            )
    for name, kind in existing.items():
        if not attempted(session, f"ALTER TABLE {target.sql} DROP COLUMN {identifier(name)}"):
            session.query(
                f"ALTER TABLE {target.pending_sql} ADD COLUMN IF NOT EXISTS {identifier(name)} {kind}"
            )
            warnings.append(
                f'This run does not make the column "{name}". It stays, as nulls, because a view uses it.'
            )
    return warnings


def attempted(session: Session, *statements: str) -> bool:
    """Runs all of the statements, or none if a lock or a dependent object is in the way."""
    try:
        with session.transaction():
            for statement in statements:
                session.query(statement)
    except Exception as error:
        if sqlstate_of(error) not in (_LOCK_NOT_AVAILABLE, _HAS_DEPENDENTS, _NOT_SUPPORTED):
            raise
        return False
    return True


def _swapped(session: Session, target: Target) -> bool:
    # Built now, the user's indexes are adopted by the attach, and readers do not wait for them.
    for index in session.query(
        """SELECT indisunique AS is_unique, substring(pg_get_indexdef(indexrelid) FROM ' USING .*') AS method
           FROM pg_index WHERE indrelid = $1::text::regclass
             AND NOT EXISTS (SELECT FROM pg_constraint WHERE conindid = indexrelid)""",
        target.sql,
    ):
        session.query(
            f"CREATE {'UNIQUE' * index['is_unique']} INDEX ON {target.pending_sql}{index['method']}"
        )
    usual = value(session, "SELECT current_setting('lock_timeout')")
    old = partitions(session, target.match, target.schema, target.table)
    return attempted(
        session,
        f"SET LOCAL lock_timeout = '{_LOCK_TIMEOUT}'",
        f"LOCK TABLE {target.sql}",
        *(f"DROP TABLE {identifier(target.schema, name)}" for name in old),
        f"ALTER TABLE {target.sql} ATTACH PARTITION {target.pending_sql} DEFAULT",
        f"SET LOCAL lock_timeout = {literal(usual)}",
    )


def drop_pending(session: Session, match: str) -> None:
    """Drops the tables that dead runs of this match left, wherever they are."""
    for table in session.query(
        """SELECT c.oid::regclass::text AS name
           FROM pg_description d JOIN pg_class c ON c.oid = d.objoid AND d.classoid = 'pg_class'::regclass
           JOIN chimatch._matches m ON m.name = $1::text AND m.owner = pg_get_userbyid(c.relowner)
           WHERE d.objsubid = 0 AND d.description = $2::text AND c.relkind = 'r' AND NOT c.relispartition""",
        *(match, marker(match)),
    ):
        session.query(f"DROP TABLE {table['name']}")
