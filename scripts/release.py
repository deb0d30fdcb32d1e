"""Drafts migrations, checks them against the releases, and records a release. See docs/releasing.md."""

import dataclasses
import io
import subprocess
import sys
import tarfile
import tempfile
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psycopg

from chimatch._extension import state
from chimatch._extension.contents import Contents, contents, differences
from chimatch._extension.draft import draft
from chimatch._extension.source import Source
from chimatch._extension.upgrade import fresh_contents, scratch_database
from chimatch._server.cluster import Cluster
from chimatch_kernel.problems import ChimatchError

RECORD = "migrations/releases.toml"
FOLDERS = ("sql", "plpython", "migrations")
BEGIN = "-- Drafted from here: scripts/release.py rewrites this part.\n"
END = "-- Drafted to here.\n"


def released(root: Path) -> list[Source]:
    """Each release as git has it, oldest first."""
    sources = []
    for commit in tomllib.loads((root / RECORD).read_text())["releases"].values():
        with tempfile.TemporaryDirectory() as folder:
            with tarfile.open(fileobj=io.BytesIO(_git(root, "archive", commit, *FOLDERS))) as archive:
                for member in filter(tarfile.TarInfo.isfile, archive):
                    path = Path(folder, member.name)
                    path.parent.mkdir(parents=True, exist_ok=True)
                    path.write_bytes((archive.extractfile(member) or io.BytesIO()).read())
            sources.append(Source.read(Path(folder)))
    return sources


def check(root: Path, cluster: Cluster) -> list[str]:
    """All the ways in which a release, once updated, differs from a new installation."""
    current, faults = Source.read(root), []
    declared = tomllib.loads((root / "pyproject.toml").read_text())["project"]["version"]
    if declared != current.version:
        faults.append(
            f"pyproject.toml has version {declared}, but sql/chimatch.control has {current.version}"
        )
    releases = released(root)
    wanted = _fresh(cluster, current) if releases else {}
    for old in releases:
        edited = [name for name, text in old.migrations.items() if current.migrations.get(name) != text]
        faults += [f"migrations/{name} was released in {old.version} and must not change" for name in edited]
        try:
            found = differences(_updated(cluster, old, current), wanted)
        except psycopg.DatabaseError as error:
            found = [str(error)]
        faults += [f"from {old.version}: {line}" for line in found]
    return faults


def write_draft(root: Path, cluster: Cluster) -> Path:
    """Writes the functions' part of the migration from the last release, keeping what surrounds it."""
    current, releases = Source.read(root), released(root)
    if not releases or releases[-1].version == current.version:
        raise ChimatchError(
            "there is nothing to migrate from",
            hint="After a release, first raise the version in pyproject.toml and sql/chimatch.control.",
        )
    path = root / "migrations" / f"chimatch--{releases[-1].version}--{current.version}.sql"
    before, _, rest = current.migrations.get(path.name, "").partition(BEGIN)
    begun = _updated(cluster, releases[-1], dataclasses.replace(current, migrations={path.name: before}))
    script = current.abbreviate(draft(begun, _fresh(cluster, current)).script)
    path.write_text(f"{before}{BEGIN}\n{script}{END}{rest.partition(END)[2]}", encoding="utf-8")
    return path


def record(root: Path, cluster: Cluster) -> str:
    """Adds HEAD to the releases."""
    version = Source.read(root).version
    if any(old.version == version for old in released(root)):
        raise ChimatchError(f"version {version} is already released")
    if _git(root, "status", "--porcelain", "--", "pyproject.toml", *FOLDERS):
        raise ChimatchError("there are uncommitted changes", hint="A release is a commit: make it first.")
    if faults := check(root, cluster):
        raise ChimatchError("the migrations are not complete", detail="\n".join(faults))
    with open(root / RECORD, "a") as file:
        file.write(f'"{version}" = "{_git(root, "rev-parse", "HEAD").decode().strip()}"\n')
    return version


@contextmanager
def scratch_cluster() -> Iterator[Cluster]:
    with tempfile.TemporaryDirectory(prefix="chimatch-release-") as folder:
        cluster = Cluster(Path(folder), {"fsync": "off"})
        try:
            cluster.start()
            yield cluster
        finally:
            cluster.stop("immediate")


def _fresh(cluster: Cluster, source: Source) -> Contents:
    cluster.provide(source)
    with psycopg.connect(cluster.dsn("postgres"), autocommit=True) as admin:
        return fresh_contents(admin)


def _updated(cluster: Cluster, old: Source, new: Source) -> Contents:
    cluster.provide(old)
    with (
        psycopg.connect(cluster.dsn("postgres"), autocommit=True) as admin,
        scratch_database(admin) as scratch,
    ):
        state.create(scratch)
        for script in cluster.extensions.glob("chimatch--*.sql"):
            script.unlink()
        cluster.provide(new)
        scratch.execute("ALTER EXTENSION chimatch UPDATE")
        return contents(scratch)


def _git(root: Path, *arguments: str) -> bytes:
    done = subprocess.run(["git", "-C", str(root), *arguments], capture_output=True)
    if done.returncode:
        raise ChimatchError(
            f"git {' '.join(arguments)} failed",
            detail=done.stderr.decode().strip(),
            hint="Releases are read from git, so this needs a clone with its whole history.",
        )
    return done.stdout


def main(arguments: list[str]) -> str | None:
    if arguments not in (["check"], ["draft"], ["record"]):
        return "usage: release.py check | draft | record"
    root = Path(__file__).resolve().parents[1]
    try:
        with scratch_cluster() as cluster:
            if arguments == ["record"]:
                print(f"Recorded {record(root, cluster)}. Commit {RECORD}.")
                return None
            if arguments == ["draft"]:
                print(f"Wrote {write_draft(root, cluster)}")
            faults = check(root, cluster)
    except (ChimatchError, psycopg.DatabaseError) as error:
        return str(error)
    return "\n".join(["Still to be migrated:", *faults]) if faults else None


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
