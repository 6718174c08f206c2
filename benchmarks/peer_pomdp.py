"""The priced problem (14) for Storm's POMDP engine, which has no capacities.

The hidden state is the worker's type. Her age and her last outcome are observed, and each action
costs what it loses against her type's best. Discretising the beliefs bounds the least cost from
below, and unfolding them gives a policy, so a bound from above.
"""

from __future__ import annotations

import multiprocessing
import resource
import tempfile
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np

MAX_BYTES = 8 * 10**9
RESOLUTIONS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
SIZES = tuple(1000 * 3**k for k in range(12))


def prism_model(
    prior: list[float], payoff: list[list[float]], gaps: list[list[float]], lifetime: int
) -> str:
    """One worker's life. Idling is for good, as in our engines."""
    draw = " + ".join(f"{p!r} : (kind'={i}) & (age'=0)" for i, p in enumerate(prior))
    lines = ["pomdp", "observables age, won endobservables", "module worker"]
    lines += [f"kind : [0..{len(prior) - 1}] init 0;", f"age : [-1..{lifetime}] init -1;"]
    lines += ["won : bool init false;", f"[arrive] age = -1 -> {draw};"]
    costs, alive = [], f"age >= 0 & age < {lifetime}"
    for i, row in enumerate(payoff):
        for j, chance in enumerate(row):
            lines.append(
                f"[job{j}] {alive} & kind = {i} -> {chance!r} : (age'=age+1) & (won'=true) + "
                f"{1 - chance!r} : (age'=age+1) & (won'=false);"
            )
            costs.append(f"[job{j}] kind = {i} : {gaps[i][j]!r};")
        costs.append(f"[idle] kind = {i} : {gaps[i][-1]!r} * ({lifetime} - age);")
    lines += [f"[idle] {alive} -> (age'={lifetime});", f"[leave] age = {lifetime} -> true;"]
    lines += ["endmodule", f'label "gone" = age = {lifetime};', 'rewards "lost"']
    return "\n".join([*lines, *costs, "endrewards"])


def regrets(text: str, seconds: float) -> dict[str, dict[str, Any]]:
    """The best `lower` and `upper` lifetime regret that Storm finishes in so many seconds.

    Storm has one thread, so each side gets a core of its own, and ever larger settings in turn.
    """
    context, sides = multiprocessing.get_context("spawn"), {}
    for name, work in (("lower", _discretise), ("upper", _unfold)):
        ours, theirs = context.Pipe(duplex=False)
        process = context.Process(target=_child, args=(work, text, theirs))
        process.start()
        sides[name] = process, ours
    for _, pipe in sides.values():
        pipe.recv()  # The clock starts once Storm is loaded.
    time.sleep(seconds)
    results = {}
    for name, (process, pipe) in sides.items():
        process.kill()
        process.join()
        found = []
        while pipe.poll():
            try:
                found.append(pipe.recv())
            except EOFError:
                break
        pick = np.argmax if name == "lower" else np.argmin
        results[name] = found[pick([entry["regret"] for entry in found])] if found else {}
    return results


def _child(work: Callable[..., None], text: str, pipe: Connection) -> None:
    import stormpy
    import stormpy.pomdp

    resource.setrlimit(resource.RLIMIT_AS, (MAX_BYTES, MAX_BYTES))
    pipe.send("ready")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "worker.nm"
        path.write_text(text)
        program = stormpy.parse_prism_program(str(path))
    query = stormpy.parse_properties('Rmin=? [F "gone"]', program)
    options = stormpy.BuilderOptions()
    options.set_build_choice_labels()
    options.set_build_all_labels()
    options.set_build_all_reward_models()
    work(stormpy.build_model(program, options=options), query[0], pipe)


def _discretise(model: Any, query: Any, pipe: Connection) -> None:
    from stormpy.pomdp import verify_with_belief_discretization

    for resolution in RESOLUTIONS:
        result = verify_with_belief_discretization(model, query, resolution)
        pipe.send({"regret": result.value, "setting": resolution})


def _unfold(model: Any, query: Any, pipe: Connection) -> None:
    from stormpy.pomdp import verify_with_belief_unfolding

    for size in SIZES:
        result = verify_with_belief_unfolding(model, query, max_exploration_size=size)
        pipe.send({"regret": result.value, "setting": size})
