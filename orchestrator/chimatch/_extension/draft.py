"""The statements that turn one build's functions into another's. The rest needs a person."""

from dataclasses import dataclass

from psycopg import sql

from chimatch._extension.contents import Contents, Member, differences

_ROUTINES = ("function", "procedure")


@dataclass(frozen=True)
class Draft:
    script: str
    by_hand: list[str]


def draft(old: Contents, new: Contents) -> Draft:
    """An update script. It drops nothing but routines, and those without CASCADE."""
    before, after = _only(old, routines=True), _only(new, routines=True)
    dropped = _must_go(before, after)
    identities = ",\n    ".join(before[name].identity for name in dropped)
    statements = [f"DROP ROUTINE\n    {identities}"] if dropped else []
    for name, member in after.items():
        statements += _restate(member, None if name in dropped else before.get(name))
    by_hand = differences(_only(old, routines=False), _only(new, routines=False))
    return Draft("".join(f"{statement};\n\n" for statement in statements), by_hand)


def _must_go(before: Contents, after: Contents) -> list[str]:
    """Routines that cannot be replaced in place, and those whose bodies are bound to them."""
    going = [
        name
        for name, member in before.items()
        if name not in after or after[name].definition["signature"] != member.definition["signature"]
    ]
    # The list grows as it is walked.
    for gone in going:
        bound = (
            name
            for name, member in before.items()
            if before[gone].identity in (member.definition["calls"] or ())
        )
        going += [name for name in bound if name not in going]
    return going


def _only(members: Contents, routines: bool) -> Contents:
    return {name: member for name, member in members.items() if (member.kind in _ROUTINES) == routines}


def _restate(member: Member, was: Member | None) -> list[str]:
    statements = []
    target = f"ROUTINE {member.identity}"
    if was is None or was.definition != member.definition:
        statements.append(member.definition["statement"].rstrip())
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
