"""Which of a matcher's workers an id stands for. The rules are those of reading a log."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from numbers import Integral

from fluidmatch.files.cells import tidy
from fluidmatch.simulation.live.saved import Worker, WorkerId
from fluidmatch.support.errors import InputError


class WorkerIds:
    """Stray spaces and Unicode forms do not count, and the number 7 is the text "7".

    With `any_case`, letter case does not count either for the workers who came from a history.
    """

    def __init__(self, workers: Mapping[WorkerId, Worker], any_case: bool) -> None:
        self._present = workers
        self._by_spelling = {tidy(str(name)): name for name in workers}
        from_history = (name for name, worker in workers.items() if worker.past and any_case)
        self._by_letters = {tidy(str(name)).casefold(): name for name in from_history}

    def find(self, given: object) -> WorkerId:
        """The id under which a worker is known. A stranger's comes back as it is."""
        name = _checked(given)
        if name in self._present:
            return name
        spelling = tidy(str(name))
        if spelling in self._by_spelling:
            return self._by_spelling[spelling]
        known = self._by_letters.get(spelling.casefold())
        if known is None or known not in self._present:
            return name
        warnings.warn(
            "An id was matched with the history's in another letter case. To keep such ids apart, "
            "read the history with read_log(..., exact_ids=True).",
            stacklevel=3,
        )
        return known

    def add(self, name: WorkerId) -> None:
        """Note a worker who has joined."""
        self._by_spelling.setdefault(tidy(str(name)), name)

    def remove(self, name: WorkerId) -> None:
        """Note a worker who has left."""
        if self._by_spelling.get(spelling := tidy(str(name))) == name:
            del self._by_spelling[spelling]


def _checked(worker: object) -> WorkerId:
    if isinstance(worker, Integral) and not isinstance(worker, bool):
        return int(worker)
    if not isinstance(worker, str):
        raise InputError(f"The worker's id is {worker!r}; give a string or a whole number.")
    return str(worker)
