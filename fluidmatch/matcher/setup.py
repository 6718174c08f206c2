"""What a matcher believes and how it decides. It changes only with `update`."""

from __future__ import annotations

import base64
import hashlib
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fluidmatch.dynamics.policy import Policy, check_policy
from fluidmatch.files.policies import load_policy, save_policy
from fluidmatch.model.groups import Group, groups_of
from fluidmatch.model.lifetime import Life, stored_life
from fluidmatch.model.market import Market, stated_life
from fluidmatch.optimal.action_values import ActionValues
from fluidmatch.simulation.plan import make_plan
from fluidmatch.simulation.queue_policy import QueuePolicy
from fluidmatch.simulation.queues import MAX_BUFFER
from fluidmatch.simulation.rules import Rule
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError, real_number, whole_number
from fluidmatch.support.formats import require

ARMS = "treatment", "control"
SOLVED = "solved"


@dataclass(frozen=True, eq=False)
class Solved:
    """A policy from `solve` or `maximize`, and the archive that stores it."""

    policy: Policy
    archive: bytes
    name = SOLVED

    @classmethod
    def of(cls, policy: Any, market: Market, lifetime: Life) -> Solved:
        """Every process then runs the policy as it is read back."""
        policy = getattr(policy, "policy", policy)
        check_policy(market, policy)
        with tempfile.TemporaryDirectory() as folder:
            save_policy(policy, path := Path(folder) / "policy.npz", market, lifetime)
            return cls.read(path.read_bytes(), market)

    @classmethod
    def read(cls, archive: bytes, market: Market) -> Solved:
        """The solved policy in a stored archive."""
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder) / "policy.npz").write_bytes(archive)
            return cls(load_policy(path, market), archive)

    def to_dict(self) -> dict[str, Any]:
        """Its fields, in JSON's types."""
        return {"name": SOLVED, "archive": base64.b64encode(self.archive).decode()}


Chosen = QueuePolicy | Solved


def checked_policy(given: Any, market: Market, lifetime: Life) -> Chosen:
    """A user's policy for one arm."""
    if callable(getattr(given, "policy", given)):
        return Solved.of(given, market, lifetime)
    policy = given if isinstance(given, QueuePolicy) else QueuePolicy(given)
    if policy.name == "known-types":
        raise InputError("A live matcher cannot see types. Use another policy, such as 'planned'.")
    return policy


def plan_for(policies: tuple[Chosen, ...], market: Market, lifetime: Life) -> ActionValues | None:
    """The planned policy's table, if either arm needs it."""
    return make_plan(market, lifetime) if any(p.name == "planned" for p in policies) else None


@dataclass(frozen=True, eq=False)
class Setup:
    """`policies` has one for each arm. `buffer` is the user's cap on each queue, if any. `any_case`
    says that the history's ids were read in any letter case. `since` is the last assignment that
    was made under another market. `salt` makes each pilot draw its own arms.

    A small market loses more to the luck of its queues than a large one. So a pilot has four
    *cells*, each with its own queues: a treatment and a control of equal size, which are compared,
    and then the rest of each arm. A cell's arm is its number modulo 2.
    """

    market: Market
    lifetime: Life
    policies: tuple[Chosen, ...]
    plan: ActionValues | None
    buffer: int | None
    any_case: bool = False
    holdout: float = 0.0
    since: int = 0
    salt: str = ""

    @cached_property
    def rules(self) -> list[Rule | None]:
        """Each arm's, unless its policy is a solved one."""
        return [
            policy.rule(self.market, self.lifetime, self.plan if policy.name == "planned" else None)
            if isinstance(policy, QueuePolicy)
            else None
            for policy in self.policies
        ]

    @cached_property
    def groups(self) -> list[Group]:
        """The market's."""
        return list(groups_of(self.market))

    @cached_property
    def shares(self) -> Array:
        """The share of the workers that each cell can expect."""
        arms = np.array([1 - self.holdout, self.holdout])
        return np.append([arms.min()] * 2, arms - arms.min()) if self.holdout else np.ones(1)

    @property
    def by_cell(self) -> tuple[Chosen, ...]:
        """Each cell's policy."""
        return self.policies * len(self.policies)

    @property
    def windows(self) -> list[int]:
        """How many recent prices each cell averages."""
        return [
            p.window if isinstance(p, QueuePolicy) and p.name == "deem" else 0 for p in self.by_cell
        ]

    def cell_of(self, spelling: str) -> int:
        """By a hash of the salt and her id, so that it is the same in every process and release."""
        text = (self.salt + spelling.casefold()).encode("utf-8", "surrogatepass")
        past = int.from_bytes(hashlib.sha256(text).digest()[:8]) / 2**64 - self.holdout
        return int(past < 0) + 2 * bool(abs(past) > self.shares[0])

    def to_document(self) -> dict[str, Any]:
        """The setup in JSON's types, with its plan, so that a better solver changes no decision."""
        policies = zip(("policy", "control"), self.policies, strict=False)
        names = "buffer", "any_case", "holdout", "since", "salt"
        return (
            {"market": self.market.to_dict(), "lifetime": stored_life(self.lifetime)}
            | {key: policy.to_dict() for key, policy in policies}
            | {name: getattr(self, name) for name in names}
            | {"plan": self.plan and self.plan.to_document()}
        )

    @classmethod
    def from_document(cls, document: Mapping[str, Any]) -> Setup:
        """The setup in a stored document, checked."""
        market = Market.from_dict(document["market"])
        lifetime = stated_life(market, document["lifetime"])
        holdout = checked_holdout(document.get("holdout", 0))
        policies = tuple(
            Solved.read(base64.b64decode(entry["archive"]), market)
            if entry["name"] == SOLVED
            else QueuePolicy(**{"price_scale": 1.0} | entry)
            for entry in (document[key] for key in ("policy", "control")[: 1 + bool(holdout)])
        )
        names = [policy.name for policy in policies]
        require("known-types" not in names, "policy")
        plan = (
            ActionValues.from_document(market, lifetime, document["plan"])
            if "planned" in names
            else None
        )
        buffer = checked_buffer(document["buffer"])
        since = whole_number(document.get("since", 0), "since", 0, 2**62)
        any_case = document.get("any_case") is True
        return cls(
            market,
            lifetime,
            policies,
            plan,
            buffer,
            any_case,
            holdout,
            since,
            str(document["salt"]),
        )


def checked_buffer(given: object) -> int | None:
    """The cap on each queue."""
    return None if given is None else whole_number(given, "The buffer", most=MAX_BUFFER)


def checked_holdout(given: object) -> float:
    """The share of workers in the control arm."""
    share = real_number(given, "The holdout, as a share of the workers,", high=1)
    if share == 1:
        raise InputError("A holdout of 1 leaves no one to the policy. Give a share such as 0.1.")
    return share
