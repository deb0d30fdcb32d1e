"""Whether a database's extension is the one that this package carries."""

import re
from typing import NamedTuple

import psycopg

from chimatch._extension.source import Source
from chimatch_kernel.problems import NOT_READY, ChimatchError

# Tells advisory locks on creating and updating the extension from anyone else's: "chimatch" in ASCII.
LOCK = int.from_bytes(b"chimatch")

_MISSING_MODULES = """DO LANGUAGE plpython3u $$
from importlib.util import find_spec
missing = [name for name in ("numpy", "scipy") if find_spec(name) is None]
if missing:
    plpy.error(" ".join(missing), sqlstate="58P01")
$$"""


class Installed(NamedTuple):
    version: str
    build: str


def installed(connection: psycopg.Connection) -> Installed | None:
    query = "SELECT extversion FROM pg_catalog.pg_extension WHERE extname = 'chimatch'"
    for (version,) in connection.execute(query):
        for (build,) in connection.execute("SELECT chimatch._build()"):
            return Installed(version, build)
    return None


def is_current(found: Installed | None, source: Source) -> bool:
    return found == (source.version, source.build)


def refuse_newer(found: Installed, source: Source) -> None:
    if version_order(found.version) > version_order(source.version):
        raise ChimatchError(
            f"the database has chimatch {found.version}, which is newer than this package, {source.version}",
            hint=f"Install version {found.version} of the Python package.",
            sqlstate=NOT_READY,
        )


def version_order(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)]


def create(connection: psycopg.Connection) -> None:
    """Creates the extension, unless the server's Python could not run it."""
    with connection.transaction():
        connection.execute("SELECT pg_catalog.pg_advisory_xact_lock(%s)", [LOCK])
        connection.execute("CREATE EXTENSION IF NOT EXISTS chimatch CASCADE")
        check_python(connection)


def check_python(connection: psycopg.Connection) -> None:
    try:
        connection.execute(_MISSING_MODULES)
    except psycopg.errors.UndefinedFile as error:
        raise lacks_modules((error.diag.message_primary or "").removeprefix("plpy.Error: ").split()) from None


def lacks_modules(modules: list[str]) -> ChimatchError:
    return ChimatchError(
        f"the server's Python lacks {' and '.join(modules)}",
        hint=f"On the server: sudo apt-get install {' '.join(f'python3-{name}' for name in modules)}",
        sqlstate=NOT_READY,
    )
