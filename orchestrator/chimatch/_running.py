"""Runs a job: takes its lock, goes on after passing faults, and exports."""

import os
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psycopg

from chimatch._connection import CANNOT_CONNECT, connect, require_extension
from chimatch._job import Job
from chimatch._loading import Loaded
from chimatch._preparing import prepare
from chimatch._reporting import Reporter
from chimatch._session import ClientSession
from chimatch._workers import ClientHost, Pool, Threads
from chimatch_engine import registry
from chimatch_engine.history import Record, ending, run_row
from chimatch_engine.run import run_match, settings_of
from chimatch_kernel.problems import BUSY, ChimatchError

DEFAULT_RETRIES = 8
_MOST_DEFAULT_WORKERS = 4
_LONGEST_PAUSE_S = 30.0
# Lost connections, server shutdowns, too many connections, deadlocks and catalogues that changed while read.
_PASSING = ("08", "57P", "53300", "40001", "40P01")
_NOT_PASSING_CONNECTION_FAULTS = (
    "authentication",
    "does not exist",
    "no password",
    "pg_hba.conf",
    "permission denied",
)


@dataclass(frozen=True)
class Outcome:
    run: dict[str, Any]
    loaded: dict[str, Loaded]


@dataclass(frozen=True)
class Workforce:
    """Who does a run's tasks."""

    workers: int | None = None
    scheduler: str | None = None
    replicas: Sequence[str] = ()

    def pool(self, dsn: str | None) -> Pool:
        if self.scheduler is not None:
            from chimatch._cluster import Cluster

            return Cluster(self.scheduler, dsn, list(self.replicas))
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return Threads(dsn, self.workers or min(cores, _MOST_DEFAULT_WORKERS), list(self.replicas))


def is_passing(error: BaseException) -> bool:
    """Whether trying again may help."""
    state = getattr(error, "sqlstate", None)
    if isinstance(error, ChimatchError) and state == CANNOT_CONNECT:
        return not any(words in (error.detail or "") for words in _NOT_PASSING_CONNECTION_FAULTS)
    if state is None:
        return isinstance(error, psycopg.OperationalError | psycopg.InterfaceError)
    return bool(state.startswith(_PASSING))


def run_job(
    job: Job,
    dsn: str | None,
    *,
    workers: int | None = None,
    force: bool = False,
    replace: bool = False,
    out: Path | None = None,
    reporter: Reporter | None = None,
    tile_size: int | None = None,
    retries: int = DEFAULT_RETRIES,
    scheduler: str | None = None,
    replicas: Sequence[str] = (),
) -> Outcome:
    reporter = reporter or Reporter()
    job.check()
    if out is not None:
        from chimatch._export import check_destination

        check_destination(out)
    run = _Run(job, dsn, Workforce(workers, scheduler, replicas), force, replace, tile_size, reporter)
    with closing(reporter):
        for attempt in range(retries + 1):
            try:
                return run.attempt(out)
            except (ChimatchError, psycopg.Error) as error:
                # The lock of a lost connection can outlive it for a while.
                own_lock = attempt > 0 and error.sqlstate == BUSY
                # A server that was never reached is more likely a wrong address than a restart.
                limit = retries if run.connected else min(retries, 2)
                if attempt >= limit or not (is_passing(error) or own_lock):
                    raise
                pause = min(0.25 * 2**attempt, _LONGEST_PAUSE_S)
                reporter.warning(f"{str(error).splitlines()[0]}. Trying again in {pause:g} s.")
                time.sleep(pause)
    raise AssertionError("unreachable")


@dataclass
class _Run:
    job: Job
    dsn: str | None
    workforce: Workforce
    force: bool
    replace: bool
    tile_size: int | None
    reporter: Reporter
    connected: bool = False
    outcome: Outcome | None = None

    def attempt(self, out: Path | None) -> Outcome:
        with closing(ClientSession(connect(self.dsn))) as session:
            self.connected = True
            require_extension(session.connection)
            take_lock(session, self.job.name)
            if self.outcome is None:
                self.outcome = self._matched(session)
                self.reporter.summary(self.outcome.run)
            if out is not None:
                from chimatch._export import export

                self.reporter.progress("export", 0, 1)
                rows = export(session.connection, self.job.name, out)
                self.reporter.note(f"Wrote {rows:,} row{'s' * (rows != 1)} to {out}.")
        return self.outcome

    def _matched(self, session: ClientSession) -> Outcome:
        prepared = prepare(session, self.job, self.replace, self.reporter)
        record = Record(session, self.job.name, settings_of(prepared.match, prepared.definitions))
        try:
            with closing(self.workforce.pool(self.dsn)) as pool:
                host = ClientHost(session, self.dsn, pool, record.progress, self.reporter.progress)
                run_match(
                    host,
                    record,
                    prepared.match,
                    prepared.definitions,
                    self.force,
                    self.tile_size,
                    prepared.warnings,
                )
        except BaseException as error:
            with suppress(psycopg.Error):
                record.finish(**ending(error))
            raise
        return Outcome(run_row(session, record.id), prepared.loaded)


def take_lock(session: ClientSession, match: str) -> None:
    """Waits a moment first, since the backend of a run that was just killed may not have noticed yet."""
    for _ in range(12):
        with suppress(ChimatchError):
            return registry.lock(session, match, for_session=True)
        time.sleep(0.1)
    registry.lock(session, match, for_session=True)
