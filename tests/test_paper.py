import pytest

from paper_repro.__main__ import PAGE, QUICK
from paper_repro.claims import FAILS


@pytest.mark.parametrize("check", QUICK, ids=lambda check: check.__name__)
def test_each_quick_check_gives_its_published_verdict(check):
    found = check()
    page = PAGE.read_text(encoding="utf-8").replace("\\*", "*").splitlines()
    (row,) = [line for line in page if line.startswith(f"| {found.claim} |")]
    assert row.endswith(f"| {found.verdict} |")
    assert found.verdict != FAILS
