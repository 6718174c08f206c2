"""A matcher's SQLite database, in memory or in a file: its tables, transactions and errors.

A file has a rollback journal. Between calls it is then whole by itself, and no lock is held that a
fork or a stray `open` could lose. SQLite's quicker write-ahead log has neither property.
"""

from __future__ import annotations

import os
import sqlite3
import tempfile
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import TypeVar
from weakref import WeakSet

from fluidmatch.support.errors import InputError
from fluidmatch.support.formats import check_version, naming
from fluidmatch.support.paths import PathLike, check_output, in_use, located

FORMAT, VERSION = "fluidmatch-matcher-database", 2
APPLICATION_ID = int.from_bytes(b"fmat")

PATIENCE = 60.0
"""The seconds that a call waits for other processes. Only work on a large file takes long."""

BY_NAME = (
    "CREATE INDEX by_spelling ON workers (spelling)",
    "CREATE INDEX by_letters ON workers (letters) WHERE letters IS NOT NULL",
)
REQUESTS = """CREATE TABLE requests (
    request TEXT, position INTEGER, arguments TEXT NOT NULL, spelling TEXT NOT NULL,
    answer TEXT NOT NULL, PRIMARY KEY (request, position)) WITHOUT ROWID"""
TABLES = f"""
CREATE TABLE setup (document TEXT NOT NULL);
CREATE TABLE counters (revision INTEGER NOT NULL, numbers BLOB NOT NULL);
CREATE TABLE recent (
    cell INTEGER, slot INTEGER, lengths BLOB NOT NULL, PRIMARY KEY (cell, slot)) WITHOUT ROWID;
CREATE TABLE workers (
    key INTEGER PRIMARY KEY, name TEXT NOT NULL, spelling TEXT NOT NULL, letters TEXT,
    present INTEGER NOT NULL, cell INTEGER NOT NULL, past TEXT NOT NULL, known_as TEXT NOT NULL,
    age INTEGER NOT NULL, asked INTEGER NOT NULL, label INTEGER NOT NULL, counts BLOB NOT NULL);
{";".join(BY_NAME)};
CREATE TABLE assignments (
    id INTEGER PRIMARY KEY, worker INTEGER NOT NULL, state TEXT NOT NULL, job INTEGER,
    outcome INTEGER, expected REAL);
CREATE INDEX by_worker ON assignments (worker);
CREATE INDEX still_open ON assignments (id) WHERE state = 'open';
{REQUESTS};
"""

SAFETY = """
PRAGMA journal_mode = DELETE; PRAGMA synchronous = EXTRA; PRAGMA fullfsync = ON;
PRAGMA secure_delete = ON
"""
"""With less syncing, a power cut could bring the journal back and undo a call that returned."""

T = TypeVar("T")

_inherited: list[sqlite3.Connection] = []
"""A forked process may neither use nor close its parent's connection, so it is kept here."""


class Database:
    """One connection, which threads take in turn. `path` is None in memory."""

    def __init__(self, path: Path | None = None) -> None:
        self.path = path
        self.lock = threading.RLock()
        self._closed = False
        self._connect()
        _every_database.add(self)
        if path:
            in_use[self] = path.stat()

    def _connect(self) -> None:
        name = ":memory:" if self.path is None else f"{self.path.as_uri()}?mode=rw"
        with self._explaining(), ExitStack() as on_failure:
            connection = sqlite3.connect(
                name, timeout=PATIENCE, isolation_level=None, check_same_thread=False, uri=True
            )
            on_failure.callback(connection.close)
            if self.path:
                _check_format(connection)
            connection.executescript(SAFETY if self.path else TABLES)
            on_failure.pop_all()
        self.connection, self._process = connection, os.getpid()

    @classmethod
    def create(cls, path: PathLike, source: Database) -> Database:
        """A file with all that is in another database. It appears whole, or not at all."""
        target = check_new(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".matcher") as folder:
            with closing(sqlite3.connect(draft := Path(folder) / "draft")) as copy:
                source.transaction(lambda: source.connection.backup(copy), write=False)
                copy.executescript(  # The source's free pages may hold erased rows.
                    f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {VERSION};"
                    "VACUUM"
                )
            try:
                os.link(draft, target)  # Unlike a rename, this never replaces a file.
            except FileExistsError:
                raise _exists(path) from None
        return cls(target)

    @classmethod
    def open(cls, path: PathLike) -> Database:
        """A file that `create` made. Any other is refused, and is not written to."""
        target = located(path).absolute()
        if not target.is_file():
            raise InputError(f"There is no file {path}. Make one with Matcher.create.")
        # Opening a foreign database in the usual way could replay its journal. Reading its header
        # with Python's `open` would drop the locks that this process holds on it.
        untouched = f"{target.as_uri()}?immutable=1"
        with (
            suppress(sqlite3.Error),
            closing(sqlite3.connect(untouched, uri=True)) as look,
            naming(path),
        ):
            _check_format(look)
        return cls(target)

    def transaction(self, act: Callable[[], T], write: bool = True) -> T:
        """Act within a transaction: all or nothing.

        This is no context manager, since Ctrl-C can strand one that is written in Python, with
        its transaction still open.
        """
        with self.lock, self._explaining():
            self._get_ready()
            with self.connection:
                # A read that became a write would fail at once if another process wrote.
                self.connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                return act()

    def _get_ready(self) -> None:
        if self._closed:
            raise InputError("This matcher is closed. Open its file again with Matcher.open.")
        if self.path and self._process != os.getpid():
            _inherited.append(self.connection)
            self._connect()
        self.connection.rollback()  # Whatever is still open belongs to a call that raised.

    @property
    def is_within_a_call(self) -> bool:
        """Whether this thread is in `transaction` already, as a signal's handler may be."""
        if self._closed or not self.connection.in_transaction:
            return False
        callers = (frame for frame, _ in traceback.walk_stack(None))
        return any(
            frame.f_code is Database.transaction.__code__ and frame.f_locals["self"] is self
            for frame in callers
        )

    def upgrade(self, act: Callable[[], None]) -> None:
        """Act in a transaction if the file has an older version, and then mark it as today's."""

        def is_old() -> bool:
            return bool(self.connection.execute("PRAGMA user_version").fetchone()[0] < VERSION)

        def convert() -> None:
            if is_old():  # Another process may have got there first.
                act()
                self.connection.execute(f"PRAGMA user_version = {VERSION}")

        if self.transaction(is_old, write=False):
            self.transaction(convert)
            self.rewrite()

    def rewrite(self) -> None:
        """Write a file afresh. Rows that SQLite has moved leave old copies in its spare room."""
        with self.lock, self._explaining():
            self._get_ready()
            if self.path:
                self.connection.execute("VACUUM")

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise _explained(error, self.path or "The matcher") from error

    def close(self) -> None:
        """Let go of the file."""
        with self.lock:
            self._closed = True
            in_use.pop(self, None)
            self.__del__()

    def __del__(self) -> None:
        if hasattr(self, "connection") and (self._process == os.getpid() or not self.path):
            self.connection.close()


_every_database = WeakSet[Database]()
_forking = ExitStack()


def _finish_calls() -> None:
    """A child would wait for ever on a call that another thread was making at the fork."""
    for database in list(_every_database):
        _forking.enter_context(database.lock)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_finish_calls, after_in_parent=_forking.close, after_in_child=_forking.close
    )


def check_new(path: PathLike) -> Path:
    """Where a new file is to be. Nothing may be there, nor any journal that would be replayed."""
    target = located(path)
    if any(os.path.lexists(f"{target}{ending}") for ending in ("", "-wal", "-journal")):
        raise _exists(path)
    check_output(path)
    return target


def _exists(path: PathLike) -> InputError:
    return InputError(
        f"{path} exists, or its journal does. Go on with Matcher.open, or choose another name."
    )


def _check_format(connection: sqlite3.Connection) -> None:
    owner, version = (
        connection.execute(f"PRAGMA {name}").fetchone()[0]
        for name in ("application_id", "user_version")
    )
    if owner != APPLICATION_ID:
        raise InputError("it is not a matcher's file. Give one that Matcher.create made.")
    check_version({"format": FORMAT, "version": version}, FORMAT, VERSION)


def _explained(error: sqlite3.Error, where: object) -> Exception:
    """SQLite's error, with its cure. The call that met it has changed nothing."""
    kind: Callable[[str], Exception] = OSError
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    if code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
        kind, cure = (
            TimeoutError,
            "Another process holds it. Try again, and stop any that runs an older release.",
        )
    elif code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
        cure = "The disk may be full. Free some room, and make the same request again."
    elif code in (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_PERM):
        cure = "Check that the file and its folder can be written."
    else:
        kind = InputError
        cure = "It is damaged, or is not a matcher's file. Restore a backup. For JSON, use load."
    return kind(f"{where}: {error}. {cure}")
