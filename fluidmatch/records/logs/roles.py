"""Which column of a long log plays which role.

The user's word comes first, and then a header that names the role and has no rival. Cells can only
strike a column out: see `vetoes.py`. Where that leaves any doubt, the table is shown.
"""

from __future__ import annotations

from itertools import product

from fluidmatch.model.entries import MAX_OUTCOMES
from fluidmatch.records.logs import vetoes
from fluidmatch.records.logs.headers import (
    RATINGS,
    TOTALS,
    VAGUE,
    WORDS,
    Head,
    candidates,
    faint_columns,
    usual_columns,
)
from fluidmatch.records.logs.names import role_word
from fluidmatch.records.logs.options import Reading, UnsettledError
from fluidmatch.records.logs.outcomes import token
from fluidmatch.records.logs.overview import unnamed
from fluidmatch.records.logs.vetoes import FEW_ROWS, Content, contents_of
from fluidmatch.support.errors import InputError
from fluidmatch.tables.cells import key

Roles = dict[str, int]
"""The column of each role."""

Cast = dict[str, Content]
"""The same, with their cells."""

SURE_ROWS = 200
"""With so many rows, the one column that is left over may be the job, if it has few values."""

MOST_RIVALS = 12
"""A role with more possible columns is open, whatever the other roles take."""

QUESTIONS = ("task", "item", "question", "problem")
"""Beside answers, a column with such a name says which question it was, and not its type."""


def has_answers(head: Head, reading: Reading) -> bool:
    """Whether success is a matter of comparing an answer with the truth."""
    if reading.truth is not None or reading.named.keys() & {"answer", "truth"}:
        return True
    stated = "success" in reading.named or reading.reads_numbers
    plain = stated or all(candidates(head.names, role) for role in ("job", "success"))
    return not plain and all(candidates(head.names, role) for role in ("answer", "truth"))


def needed_roles(head: Head, reading: Reading, job_in_key: bool = False) -> list[str]:
    """Those that a long log must have a column for."""
    named = reading.named
    needed = ["worker", "job", "success"]
    if has_answers(head, reading):
        if clash := named.keys() & {"success", "trials"}:
            raise InputError(
                f"--{clash.pop()}-column and the answers both say what a success is. Keep one."
            )
        typed = "job" in named or candidates(_without_questions(head.names), "job")
        needed = ["worker", "answer", *["truth"] * (reading.truth is None)]
        needed += ["job"] * bool(typed and not job_in_key)
    return needed + [role for role in ("count", "trials", "time") if role in named]


def long_roles(
    head: Head,
    reading: Reading,
    known: Roles,
    job_in_key: bool = False,
    truths: frozenset[str] = frozenset(),
) -> Roles:
    """The columns to read, given some `known` ones and the `truths` of any key."""
    needed = needed_roles(head, reading, job_in_key)
    if usual := _in_usual_order(head, reading, needed):
        return usual
    roles = known | {r: named_column(head, r, reading) for r in needed if r in reading.named}
    if open_roles := [role for role in needed if role not in roles]:
        roles |= _settled(head, reading, open_roles, roles, truths)
    roles = known | {role: roles[role] for role in needed}
    apart = [roles[role] for role in needed if role != "job" or "answer" not in needed]
    if len(set(apart)) < len(apart):
        raise InputError(f"the {', '.join(needed)} columns must be different ones.")
    return roles if roles.keys() & {"answer", "trials"} else roles | _totals(head, reading, roles)


def find_column(names: list[str], role: str, named: str | None) -> list[int]:
    """The candidates for a role. A column that the user named must be there."""
    found = candidates(names, role, named)
    if named and not found:
        raise InputError(
            f"there is no column {named!r}. Pass one of these as --{role}-column: "
            f"{', '.join(filter(None, names))}."
        )
    return found


def named_column(head: Head, role: str, reading: Reading) -> int:
    """The column that the user named for a role."""
    return only(head, role, find_column(head.names, role, reading.named[role]), reading)


def only(head: Head, role: str, found: list[int], reading: Reading) -> int:
    """The one candidate for a role, with a note unless it has the role's own name."""
    if len(found) > 1:
        raise unnamed(head, _rivalry(head, role, found), [role])
    if role not in reading.named and key(head.names[found[0]]) != role:
        reading.notes.append(
            f"The column {head.names[found[0]]!r} was taken as the {role}. Pass --{role}-column "
            "for another."
        )
    return found[0]


def is_rating(name: str) -> bool:
    """Whether a header says that its numbers are ratings."""
    return key(name) in RATINGS.split()


def _settled(
    head: Head, reading: Reading, open_roles: list[str], known: Roles, truths: frozenset[str]
) -> Roles:
    """A column for each open role, if only one way is left and it can be relied on."""
    free = [content for content in contents_of(head) if content.column not in known.values()]
    names = _without_questions(head.names) if has_answers(head, reading) else head.names
    if "success" in open_roles and not candidates(names, "success"):
        _refuse_bare_answers(head, free)
    options = {role: _headed(role, names, free) for role in open_roles}
    sure = {role: found[0] for role, found in options.items() if len(found) == 1}
    beside = {role: Content(head, column) for role, column in known.items()} | sure
    left = [content for content in free if content.filled and content not in sure.values()]
    for role in (role for role in open_roles if not options[role]):
        # A header that points to one role, however faintly, keeps its column from the others.
        own = [c for c in left if not any(_is_faintly(r, c) for r in open_roles if r != role)]
        options[role] = _unheaded(role, own, vetoes.allowed(role, own, beside, truths))
    ways = [
        dict(zip(options, chosen, strict=True))
        for chosen in product(*(found[:MOST_RIVALS] for found in options.values()))
        if len(set(chosen)) == len(chosen)
    ]
    if reading.no_header:
        ways = [way for way in ways if not vetoes.is_swapped(beside | way)] or ways
    doubtful = [
        role
        for role in open_roles
        if role not in sure and not _is_reliable(role, ways, options[role], beside, reading)
    ]
    if doubtful or len(ways) != 1:
        raise _doubt(head, doubtful or open_roles, options)
    return {role: only(head, role, [content.column], reading) for role, content in ways[0].items()}


def _headed(role: str, names: list[str], free: list[Content]) -> list[Content]:
    """The columns whose whole header names a role, with their rivals. Its own name has none."""
    *plain, last_resort = usual_columns(names, role)
    for columns in plain:
        if found := [content for content in free if content.column in columns]:
            return vetoes.without_lesser(role, found)
    found = [content for content in free if content.column in last_resort]
    if not found:
        return []
    others = vetoes.allowed(role, [content for content in free if content not in found], {})
    rivals = [c for c in others if _has_a_word(role, c) or _is_faintly(role, c)]
    return vetoes.without_lesser(role, found + rivals)


def _unheaded(role: str, left: list[Content], allowed: list[Content]) -> list[Content]:
    """Of the columns that the cells allow, those whose headers have a word for a role, or else all.

    A header such as `item` often stands over something else. So in a log of some size, any column
    with fewer values is its rival.
    """
    if worded := [content for content in allowed if _has_a_word(role, content)]:
        return worded
    faint = [c for c in left if _is_faintly(role, c) and key(c.name) != VAGUE]
    if not faint:
        return allowed or [content for content in left if _is_faintly(role, content)]
    if len(faint) > 1 or faint[0].filled < FEW_ROWS:
        return vetoes.without_lesser(role, faint)
    rivals = [c for c in allowed if c is not faint[0] and not c.holds_verdicts]
    return faint + [c for c in rivals if role != "job" or c.distinct < faint[0].distinct]


def _has_a_word(role: str, content: Content) -> bool:
    return bool(content.words & WORDS.get(role, set()))


def _is_faintly(role: str, content: Content) -> bool:
    """Whether a header is one of those that may stand over a role, and over much else."""
    return bool(faint_columns([content.name], role))


def _is_reliable(
    role: str, ways: list[Cast], options: list[Content], beside: Cast, reading: Reading
) -> bool:
    """Whether just one column is left for a role, and it is taken without asking."""
    found = list({way[role] for way in ways} if ways else options)
    if len(found) != 1:
        return False
    if _is_faintly(role, found[0]):
        return True
    if any(vetoes.clash(beside | way) for way in ways):
        return False
    if reading.no_header:
        return found[0].filled >= FEW_ROWS
    if _has_a_word(role, found[0]):
        return True
    return role == "job" and found[0].filled >= SURE_ROWS and found[0].distinct <= MAX_OUTCOMES


def _in_usual_order(head: Head, reading: Reading, needed: list[str]) -> Roles | None:
    """With no header, three columns are the worker, the job and the outcome, or else refused."""
    if not reading.no_header or reading.named or "answer" in needed:
        return None
    filled = [content for content in contents_of(head) if content.filled]
    if len(filled) != len(needed):
        return None
    usual = dict(zip(needed, filled, strict=True))
    if vetoes.denies_order(usual):
        reason = "the worker, the job and the outcome do not seem to come in that order."
        raise unnamed(head, reason, needed)
    reading.notes.append(
        "The three columns were taken as the worker, the job and the outcome. Pass "
        "--worker-column, --job-column and --success-column for others."
    )
    return {role: content.column for role, content in usual.items()}


def _doubt(head: Head, roles: list[str], options: dict[str, list[Content]]) -> InputError:
    reason = f"no header surely names the {' or the '.join(map(role_word, roles))}."
    for role in roles:
        rivals = options[role]
        headed = [c for c in rivals if candidates([c.name], role) or _has_a_word(role, c)]
        if len(headed) > 1:
            reason += " " + _rivalry(head, role, [content.column for content in headed])
    return unnamed(head, reason, roles)


def _rivalry(head: Head, role: str, columns: list[int]) -> str:
    each = " and ".join(f"{head.names[c]!r} (column {c + 1})" for c in columns[:MOST_RIVALS])
    return f"{each} could each be the {role_word(role)} column."


def _without_questions(names: list[str]) -> list[str]:
    asks = [key(name).startswith(QUESTIONS) and "type" not in key(name) for name in names]
    return ["" if is_question else name for name, is_question in zip(names, asks, strict=True)]


def _refuse_bare_answers(head: Head, free: list[Content]) -> None:
    if given := [c.name for c in free if c.column in candidates(head.names, "answer")]:
        raise UnsettledError(
            f"the column {given[0]!r} holds answers, and nothing says which are right. Give a key "
            "of questions and truths with --truth, or name a column with --truth-column. If they "
            "are outcomes, use --success-column."
        )


def _totals(head: Head, reading: Reading, roles: Roles) -> Roles:
    """The column of trials or of failures, if the successes are totals."""
    free = ["" if c in roles.values() else name for c, name in enumerate(head.names)]
    if reading.reads_numbers or reading.success is not None:
        return {}
    name = head.names[roles["success"]]
    cells = set(map(token, set(head.cells(roles["success"]))))
    counts = all(cell.isdecimal() for cell in cells - {""}) and not is_rating(name)
    past_two = bool(cells - {"", "0", "1", "2"}) or {"0", "2"} <= cells
    if key(name) in TOTALS.split() or (counts and past_two):
        if found := candidates(free, "trials"):
            return {"trials": only(head, "trials", found, reading)}
        if found := candidates(free, "failures"):
            return {"failures": found[0]}
    return {}
