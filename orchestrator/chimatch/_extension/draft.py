"""The statements that turn one build's functions into another's. The rest needs a person."""

import re
from dataclasses import dataclass

from psycopg import sql

from chimatch._extension.contents import Contents, Member, differences

_ROUTINES = ("function", "procedure")
# What FROM CURRENT captured in a scratch database. On another server q3c may lie elsewhere.
_CAPTURED_PATH = re.compile(r"^ SET search_path TO 'chimatch', 'public', 'pg_temp'$", re.MULTILINE)


@dataclass(frozen=True)
class Draft:
    script: str
    by_hand: list[str]


def draft(old: Contents, new: Contents) -> Draft:
    """An update script. It drops nothing but routines, and those without CASCADE."""
    before, after = _only(old, routines=True), _only(new, routines=True)
    dropped = [
        name
        for name, member in before.items()
        if name not in after or after[name].definition["signature"] != member.definition["signature"]
    ]
    statements = [f"DROP ROUTINE {before[name].identity}" for name in reversed(dropped)]
    for name, member in after.items():
        statements += _restate(member, None if name in dropped else before.get(name))
    by_hand = differences(_only(old, routines=False), _only(new, routines=False))
    return Draft("".join(f"{statement};\n\n" for statement in statements), by_hand)


def _only(members: Contents, routines: bool) -> Contents:
    return {name: member for name, member in members.items() if (member.kind in _ROUTINES) == routines}


def _restate(member: Member, was: Member | None) -> list[str]:
    statements = []
    target = f"ROUTINE {member.identity}"
    if was is None or was.definition != member.definition:
        statement = member.definition["statement"].rstrip()
        statements.append(_CAPTURED_PATH.sub(" SET search_path FROM CURRENT", statement, count=1))
    if member.comment != (was.comment if was else None):
        statements.append(f"COMMENT ON {target} IS {sql.Literal(member.comment).as_string()}")
    had, has = _callers(was), _callers(member)
    statements += [f"REVOKE EXECUTE ON {target} FROM {role}" for role in sorted(had - has)]
    statements += [f"GRANT EXECUTE ON {target} TO {role}" for role in sorted(has - had)]
    return statements


def _callers(member: Member | None) -> set[str]:
    if member is None or member.privileges is None:
        return {"PUBLIC"}
    return {role for _, role in member.privileges}
