"""What the extension has really put in a database, read from the system catalogs."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psycopg


@dataclass(frozen=True)
class Member:
    """`privileges` are those that the scripts gave, as [privilege, grantee]; None means the defaults."""

    kind: str
    identity: str
    definition: dict[str, Any]
    comment: str | None
    privileges: list[list[str]] | None


Contents = dict[str, Member]


def contents(connection: psycopg.Connection) -> Contents:
    """Members by kind and name, in the order of their making. Nothing here depends on oids or owners."""
    query = Path(__file__).with_name("contents.sql").read_bytes()
    with connection.transaction(force_rollback=True):
        connection.execute("SET LOCAL search_path = pg_catalog")
        members = [Member(*row) for row in connection.execute(query)]
    return {f"{member.kind} {member.identity}": member for member in members}


def differences(old: Contents, new: Contents) -> list[str]:
    """A line for each member that is not the same in both."""
    lines = [f"{name} is gone" for name in old if name not in new]
    for name, member in new.items():
        if name not in old:
            lines.append(f"{name} is new")
        elif member != old[name]:
            before, after = _aspects(old[name]), _aspects(member)
            changed = sorted(key for key in before | after if before.get(key) != after.get(key))
            lines.append(f"{name} differs in: {', '.join(changed)}")
    return lines


def _aspects(member: Member) -> dict[str, Any]:
    return {**member.definition, "comment": member.comment, "privileges": member.privileges}
