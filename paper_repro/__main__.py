"""Rerun every check, and rewrite the table in README.md."""

from pathlib import Path

from fluidmatch.cli.terminal import make_output_safe
from fluidmatch.support.atomic import write_text
from paper_repro import benchmark, polytope, simulations, theorem

PAGE = Path(__file__).with_name("README.md")
HEADER = "| Claim | The paper | Ours | Method | Verdict |\n| --- | --- | --- | --- | --- |\n"
QUICK = [*benchmark.CHECKS, *theorem.CHECKS, *polytope.CHECKS, *simulations.CHECKS]


def main() -> None:
    make_output_safe()
    rows = []
    for check in [*QUICK, *simulations.SLOW_CHECKS]:
        found = check()
        print(f"{found.verdict:20} {found.claim}", flush=True)
        cells = found.claim, found.paper, found.ours, found.method, found.verdict
        rows.append("| " + " | ".join(cell.replace("*", r"\*") for cell in cells) + " |\n")
    introduction = PAGE.read_text(encoding="utf-8").partition(HEADER)[0]
    write_text(PAGE, introduction + HEADER + "".join(rows))


if __name__ == "__main__":
    main()
