"""Runs a match's tasks on threads, each with a connection of its own.

Threads are enough because the time goes to numpy and to the server, and both let go of the interpreter's lock. They
also share one cache of tiles, and die with the process.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, Protocol, TypeVar

import psycopg

from chimatch._session import ClientSession
from chimatch_engine.session import literal, value
from chimatch_engine.tasks import Cache, Step, Workplace
from chimatch_kernel.arrays import Table
from chimatch_kernel.problems import ChimatchError

T = TypeVar("T")
_CACHE_BYTES = 192 << 20


class Pending(Protocol):
    def result(self) -> Table: ...


class Pool(Protocol):
    """Where tasks go: threads here, or a Dask cluster."""

    width: int

    def submit(self, step: Step, number: int, argument: Any, begin: list[str]) -> Pending: ...

    def close(self) -> None: ...


def open_replica(replicas: list[str], turn: int) -> ClientSession | None:
    """One of the replicas, taking them in turn. One that is down is done without."""
    for dsn in replicas[turn % len(replicas) :] + replicas[: turn % len(replicas)] if replicas else []:
        with suppress(ChimatchError, psycopg.Error):
            return ClientSession.open(dsn)
    return None


class Threads:
    def __init__(self, dsn: str | None, width: int, replicas: list[str]) -> None:
        self.width = width
        self._dsn, self._replicas = dsn, replicas
        self._executor = ThreadPoolExecutor(width)
        self._cache = Cache(_CACHE_BYTES)
        self._own = threading.local()
        self._sessions: list[ClientSession] = []

    def submit(self, step: Step, number: int, argument: Any, begin: list[str]) -> Pending:
        return self._executor.submit(lambda: step.perform(self._place(), number, argument, begin))

    def _place(self) -> Workplace:
        if not hasattr(self._own, "place"):
            session, replica = (
                ClientSession.open(self._dsn),
                open_replica(self._replicas, len(self._sessions)),
            )
            self._sessions += [session] if replica is None else [session, replica]
            self._own.place = Workplace(session, self._cache, replica)
        return self._own.place  # type: ignore[no-any-return]

    def close(self) -> None:
        self._executor.shutdown(wait=False, cancel_futures=True)
        for session in self._sessions:
            if session.connection.info.transaction_status == psycopg.pq.TransactionStatus.ACTIVE:
                with suppress(psycopg.Error):
                    session.connection.cancel_safe(timeout=2)
        self._executor.shutdown()
        for session in self._sessions:
            session.close()


class ClientHost:
    def __init__(
        self, session: ClientSession, dsn: str | None, pool: Pool, *watchers: Callable[[str, int, int], None]
    ):
        self.session = session
        self._dsn, self._pool, self._watchers = dsn, pool, watchers
        self._begin: list[str] = []

    def perform(self, step: Step, tasks: list[tuple[int, Any]]) -> Iterator[Table]:
        # Only a few tasks run ahead of the oldest, so that their answers take bounded memory.
        running: deque[Pending] = deque()
        for number, argument in tasks:
            running.append(self._pool.submit(step, number, argument, self._begin))
            if len(running) > 4 * self._pool.width:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    def in_snapshot(self, work: Callable[[], T]) -> T:
        """The connection that exports the snapshot locks no table, so not even TRUNCATE waits for it."""
        holder = ClientSession.open(self._dsn)
        try:
            holder.query("BEGIN ISOLATION LEVEL REPEATABLE READ")
            snapshot = value(holder, "SELECT pg_export_snapshot()")
            self._begin = [
                "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ",
                f"SET TRANSACTION SNAPSHOT {literal(snapshot)}",
            ]
            try:
                return work()
            except psycopg.Error:
                # A snapshot that went with its connection is a passing fault, and this raises it as one.
                holder.query("SELECT 1")
                raise
        finally:
            self._begin = []
            holder.close()

    def checkpoint(self) -> bool:
        return True

    def progress(self, phase: str, done: int, total: int) -> None:
        for watcher in self._watchers:
            watcher(phase, done, total)
