"""Money and groups in the files of markets and policies."""

import pickle
from pathlib import Path

import pytest
from hypothesis import given

import fluidmatch as fm
from tests.helpers import STORED, UNEVEN, fewer
from tests.optimal.test_groups import assert_keeps_to_its_jobs, cases
from tests.samples import FULL

pytestmark = pytest.mark.usefixtures("in_a_scratch_folder")


@fewer
@given(cases())
def test_a_market_survives_every_format(tmp_path_factory, case):
    market = case[0]
    for ending in ("toml", "json", "csv", "tsv", "xlsx"):
        path = tmp_path_factory.mktemp("markets") / f"market.{ending}"
        fm.save_market(market, path)
        assert fm.load_market(path) == market
    assert pickle.loads(pickle.dumps(market)) == market


@pytest.mark.parametrize("ending", ["toml", "csv", "xlsx"])
def test_awkward_names_are_not_taken_for_the_terms(ending):
    market = fm.Market(
        [[0.5, 0.2], [0.1, 0.3], [0.4, 0.4]],
        [1, 2, 0],
        [1, 2],
        ["cost", "eligible", "job_value"],
        ["group", "yes"],
        job_costs=[-1, 0.125],
        groups=["=1+1", "a b.c", "007"],
        eligible={"a b.c": ["group"], "=1+1": []},
    )
    for version in (market, market.replaced(groups=None, eligible=None, job_costs=0)):
        fm.save_market(version, f"market.{ending}")
        assert fm.load_market(f"market.{ending}") == version


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("yes,no", "yes,maybe", "holds 'maybe'; give yes or no"),
        ("eligible,,new", "eligible,,", "names no group"),
        ("eligible,,new", "eligible,,old", "group in eligible, 'old'"),
        ("0.4,new", "0.4,", "'worker4' has no group"),
        ("10.0,30.0", "10.0,inf", "'hard' has inf, which is not finite"),
        ("job_cost", "Job Value", "both give the job_values"),
    ],
)
def test_a_mistake_in_a_tables_terms_names_its_cause(old, new, cause):
    Path("market.csv").write_text((STORED / "market-v3.csv").read_text().replace(old, new))
    with pytest.raises(fm.InputError, match=cause):
        fm.load_market("market.csv")


@pytest.mark.parametrize(
    ("method", "ending", "life"),
    [
        ("tree", "csv", 3),
        ("lattice", "csv", 6),
        ("lattice", "npz", fm.Lifetime.fixed(4, [0.1, 0])),
        ("tree", "npz", fm.Lifetime([0.5, 0, 0.5])),
        ("grid", "npz", 30),
        ("points", "npz", 8),
    ],
)
def test_a_saved_policy_keeps_its_routing_and_its_jobs(method, ending, life):
    best = fm.solve(UNEVEN, life, method, effort=0.003)
    fm.save_policy(best.policy, f"policy.{ending}")
    loaded = fm.load_policy(f"policy.{ending}", UNEVEN)
    assert fm.evaluate(UNEVEN, loaded, life).routing == pytest.approx(best.routing)
    assert_keeps_to_its_jobs(UNEVEN, loaded, 0 if ending == "csv" else 2)


def test_any_policy_for_groups_is_saved_as_a_table():
    fm.save_policy(fm.Thompson(FULL), "policy.csv", lifetime=4)
    loaded, original = fm.load_policy("policy.csv", FULL), fm.Thompson(FULL)
    assert fm.evaluate(FULL, loaded, 4).value == pytest.approx(fm.evaluate(FULL, original, 4).value)
    with pytest.raises(fm.InputError, match="'hard' to the group 'vetted'"):
        fm.load_policy("policy.csv", FULL.replaced(eligible={"vetted": ["easy"]}))


def test_groups_that_look_alike_get_a_warning():
    text = (STORED / "market-v3.csv").read_text().replace("0.1,vetted", "0.1,Vetted.")
    Path("market.csv").write_text(text.replace(",", ";").replace("#version;", "#version,"))
    with pytest.warns(UserWarning, match="'vetted' and 'Vetted.' look alike"):
        assert len(set(fm.load_market("market.csv").groups)) == 3
