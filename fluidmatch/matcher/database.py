"""A matcher's SQLite database, in memory or in a file: its tables, transactions and errors."""

from __future__ import annotations

import os
import sqlite3
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from fluidmatch.support.errors import InputError
from fluidmatch.support.formats import check_version, naming
from fluidmatch.support.paths import PathLike, check_output, located

FORMAT, VERSION = "fluidmatch-matcher-database", 1
APPLICATION_ID = int.from_bytes(b"fmat")

PATIENCE = 60.0
"""The seconds that a call waits for other processes. Only a large `update` holds them up long."""

TABLES = """
CREATE TABLE setup (document TEXT NOT NULL);
CREATE TABLE counters (revision INTEGER NOT NULL, numbers BLOB NOT NULL);
CREATE TABLE recent (
    arm INTEGER, slot INTEGER, lengths BLOB NOT NULL, PRIMARY KEY (arm, slot)) WITHOUT ROWID;
CREATE TABLE workers (
    key INTEGER PRIMARY KEY, name TEXT NOT NULL, spelling TEXT NOT NULL, letters TEXT,
    present INTEGER NOT NULL, arm INTEGER NOT NULL, past TEXT NOT NULL, known_as TEXT NOT NULL,
    age INTEGER NOT NULL, asked INTEGER NOT NULL, label INTEGER NOT NULL, counts BLOB NOT NULL);
CREATE INDEX by_spelling ON workers (spelling) WHERE present;
CREATE INDEX by_letters ON workers (letters) WHERE present AND letters IS NOT NULL;
CREATE TABLE assignments (
    id INTEGER PRIMARY KEY, worker INTEGER NOT NULL, state TEXT NOT NULL, job INTEGER,
    outcome INTEGER, expected REAL);
CREATE INDEX by_worker ON assignments (worker);
CREATE INDEX still_open ON assignments (id) WHERE state = 'open';
CREATE TABLE requests (request TEXT PRIMARY KEY, arguments TEXT NOT NULL, answer TEXT NOT NULL);
"""

_inherited: list[sqlite3.Connection] = []
"""A forked process may neither use nor close its parent's connection, so it is kept here."""


class Database:
    """One connection, which threads take in turn. `path` is None in memory."""

    def __init__(self, path: Path | None = None) -> None:
        self.path = path
        self._lock = threading.RLock()
        self._process = os.getpid()
        self._closed = False
        with self._explaining():
            self.connection = self._connect()

    def _connect(self) -> sqlite3.Connection:
        name = ":memory:" if self.path is None else f"{self.path.as_uri()}?mode=rw"
        connection = sqlite3.connect(name, PATIENCE, 0, None, check_same_thread=False, uri=True)
        try:
            if self.path is None:
                connection.executescript(TABLES)
            else:
                _check_format(connection)
                # With NORMAL, a power cut could lose calls that have returned.
                connection.executescript("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON")
        except BaseException:
            connection.close()
            raise
        return connection

    @classmethod
    def create(cls, path: PathLike, source: Database) -> Database:
        """A file with all that is in another database. It appears whole, or not at all."""
        check_output(path)
        target = located(path).absolute()
        leftovers = [Path(f"{target}{ending}") for ending in ("", "-wal", "-journal")]
        try:
            if any(map(os.path.lexists, leftovers)):
                raise FileExistsError
            target.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=target.parent, prefix=".matcher") as folder:
                draft = Path(folder) / "draft"
                with source.transaction(write=False), closing(sqlite3.connect(draft)) as copy:
                    source.connection.backup(copy)
                    copy.executescript(
                        f"PRAGMA application_id = {APPLICATION_ID};"
                        f"PRAGMA user_version = {VERSION}; PRAGMA journal_mode = WAL"
                    )
                os.link(draft, target)  # Unlike a rename, this never replaces a file.
        except FileExistsError:
            raise InputError(
                f"{path} exists, or its -wal file does. Go on with Matcher.open, or choose another "
                "name."
            ) from None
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

    @contextmanager
    def transaction(self, write: bool = True) -> Iterator[bool]:
        """All or nothing. Inside another transaction it is part of that one, and yields False."""
        if self.path and self._process != os.getpid():
            _inherited.append(self.connection)
            Database.__init__(self, self.path)
        with self._lock:
            if self._closed:
                raise InputError("This matcher is closed. Open its file again with Matcher.open.")
            if self.connection.in_transaction:
                yield False
                return
            with self._explaining():
                try:
                    # A read that became a write would fail at once if another process wrote.
                    self.connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                    yield True
                    self.connection.execute("COMMIT")
                except BaseException:
                    self.connection.rollback()
                    raise

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise _explained(error, self.path or "The matcher") from error

    def close(self) -> None:
        """The last process to close a file folds its -wal file into it."""
        with self._lock:
            if self._process == os.getpid():
                self.connection.close()
            self._closed = True

    def __del__(self) -> None:
        if hasattr(self, "connection") and (self._process == os.getpid() or not self.path):
            self.connection.close()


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
        kind, cure = TimeoutError, f"Another process has held it for {PATIENCE:g} s. Try again."
    elif code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
        cure = "The disk may be full. Free some room, and make the same request again."
    elif code in (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_PERM):
        cure = "Check that the file and its folder can be written."
    else:
        kind = InputError
        cure = "It is damaged, or is not a matcher's file. Restore a backup. For JSON, use load."
    return kind(f"{where}: {error}. {cure}")
