"""Which column of a long log plays which role, by flags and headers alone.

A flag gives a role, and so does a header that is the role's own name. A synonym does only if every
other column has a role too. Otherwise the table is shown, and the user is asked.
"""

from __future__ import annotations

import re

from fluidmatch.records.logs.headers import TOTALS, Head, candidates, named_columns
from fluidmatch.records.logs.names import role_word
from fluidmatch.records.logs.options import Reading, UnsettledError
from fluidmatch.records.logs.overview import unnamed
from fluidmatch.support.errors import InputError
from fluidmatch.tables.cells import is_remarks, key

Roles = dict[str, int]
"""The column of each role."""


def has_answers(head: Head, reading: Reading) -> bool:
    """Whether success is a matter of comparing an answer with the truth."""
    if reading.truth is not None or reading.named.keys() & {"answer", "truth"}:
        return True
    stated = "success" in reading.named or reading.reads_numbers
    plain = stated or all(candidates(head.names, role) for role in ("job", "success"))
    return not plain and all(candidates(head.names, role) for role in ("answer", "truth"))


def is_long(head: Head, reading: Reading) -> bool:
    """Whether a row is a match or a total, and not a worker with a column for each job."""
    if reading.job_columns:
        return False
    if reading.named.keys() - {"worker"} or has_answers(head, reading):
        return True
    if reading.no_header:
        return len(head.names) - len(head.ignored | head.groups) == 3
    return any(candidates(head.names, role) for role in ("job", "success", "answer"))


def is_row_number(name: str) -> bool:
    """Whether a header is one that pandas or R puts over a frame's index."""
    return re.fullmatch(r"|unnamed:_0|\.\.\.1", key(name)) is not None


def needed_roles(head: Head, reading: Reading, job_in_key: bool = False) -> list[str]:
    """The roles that a long log must have a column for."""
    named = reading.named
    needed = ["worker", "job", "success"]
    if has_answers(head, reading):
        if clash := named.keys() & {"success", "trials"}:
            raise InputError(
                f"--{clash.pop()}-column and the answers both say what a success is. Keep one."
            )
        typed = "job" in named or _headed(head, "job", beside_answers=True)
        needed = ["worker", "answer", "truth" if reading.truth is None else "question"]
        needed += ["job"] * bool(typed and not job_in_key)
    elif "success" not in named and not candidates(head.names, "success"):
        for c in candidates(head.names, "answer"):
            raise UnsettledError(
                f"the column {head.names[c]!r} holds answers, and nothing says which are right. "
                "Give a key of questions and truths with --truth, or name a column with "
                "--truth-column. If they are outcomes, use --success-column."
            )
    timed = "time" in named or candidates(head.names, "time")
    return needed + [role for role in ("count", "trials") if role in named] + ["time"] * bool(timed)


def long_roles(head: Head, reading: Reading, known: Roles, job_in_key: bool = False) -> Roles:
    """The columns to read, given some `known` ones."""
    needed = needed_roles(head, reading, job_in_key)
    roles = dict(known)
    for role in reading.named.keys() & needed:
        (roles[role],) = named_columns(head.names, reading.named[role], role)
    if reading.no_header and not roles and len(head.names) == len(needed):
        roles = {role: column for column, role in enumerate(needed)}
    roles |= _by_headers(head, reading, [role for role in needed if role not in roles], roles)
    apart = [column for role, column in roles.items() if role != "job" or "answer" not in needed]
    if len(set(apart)) < len(apart):
        raise InputError(f"the {', '.join(needed)} columns must be different ones.")
    return {role: roles[role] for role in [*needed, *roles]}


def _headed(head: Head, role: str, beside_answers: bool) -> list[int]:
    """The columns whose headers name a role. Beside answers, a task is a question and no job."""
    questions = candidates(head.names, "question") if beside_answers and role == "job" else []
    return [c for c in candidates(head.names, role) if c not in questions]


def _by_headers(head: Head, reading: Reading, wanted: list[str], known: Roles) -> Roles:
    """A column for each wanted role, and for any trials or failures that go with totals."""
    answers = has_answers(head, reading)
    options = {r: [c for c in _headed(head, r, answers) if c not in known.values()] for r in wanted}
    roles = {role: found[0] for role, found in options.items() if len(found) == 1}
    roles |= _totals(head, reading, known | roles)
    accounted = {*known.values(), *roles.values(), *options.get("time", ())}
    accounted |= set(candidates(head.names, "question") * answers)
    spare = [
        c
        for c, name in enumerate(head.names)
        if c not in accounted and not is_row_number(name) and not is_remarks(name)
    ]
    missing = [role for role in wanted if role not in roles]
    synonyms = [r for r in wanted if r in roles and r != "time" and key(head.names[roles[r]]) != r]
    # Once the missing roles have their columns, any that is still spare puts the synonyms in doubt.
    missing += synonyms * (len(spare) > len(set(missing) - {"time"}))
    if missing := [role for role in wanted if role in missing]:
        reason = f"no header surely names the {' or the '.join(map(role_word, missing))}."
        raise unnamed(head, reason, missing)
    return roles


def _totals(head: Head, reading: Reading, roles: Roles) -> Roles:
    """The column of trials or of failures, if a header such as `wins` says that rows are totals."""
    if reading.reads_numbers or "trials" in roles or "success" not in roles:
        return {}
    free = ["" if c in roles.values() else name for c, name in enumerate(head.names)]
    is_plural = key(head.names[roles["success"]]) in TOTALS.split()
    for role in ("trials", "failures"):
        found = candidates(free, role)
        if len(found) == 1 and (is_plural or key(free[found[0]]) == role):
            return {role: found[0]}
    return {}
