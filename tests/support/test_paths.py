"""Nothing of the user's is lost or exposed by a write."""

import os
import stat
from pathlib import Path

import pytest
from typer.testing import CliRunner

import fluidmatch as fm
from fluidmatch.cli import app
from fluidmatch.figures.files import check_standard_figure_path
from fluidmatch.support.atomic import replacing
from tests.helpers import FIG_1, ROOT

LOG = "worker,job,success\n" + "".join(f"w{k % 9},j{k % 2},{k % 3 % 2}\n" for k in range(90))
SHORT = "-N 3 --policy greedy --periods 30"


@pytest.fixture(autouse=True)
def at_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)


def run(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False)


@pytest.mark.parametrize(
    "line",
    [
        "fit log.csv --types 1 --out=~/log.csv",
        "fit ~/log.csv --types 1 --out log.csv",
        "fit log.csv --types 1 --out link.csv",
        "fit log.csv --types 1 --out new/../log.csv",
        "solve m.csv -N 2 --save-policy=~/m.csv",
        "curve ~/m.csv --lifetimes 2 --out m.png",
        "simulate m.csv -N 2 --policy p.csv --plot=~/p.png",
        "examples chain --out=~/m.csv",
        f"simulate {SHORT} --plot log.png",
        "sweep --markets 1 --out=~",
    ],
)
def test_no_output_replaces_a_users_file(tmp_path, line):
    for name in ("log.csv", "results.csv"):
        Path(name).write_text(LOG)
    Path("link.csv").symlink_to("log.csv")
    fm.save_market(FIG_1, "m.csv")
    fm.save_policy(fm.solve(FIG_1, 2).policy, "p.csv")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert run(line).exit_code == 2
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_figure_replaces_its_own_data_and_no_other():
    assert [run(f"simulate {SHORT} --plot q.png").exit_code for _ in range(2)] == [0, 0]
    Path("mine.csv").write_text(LOG)
    with pytest.raises(fm.InputError, match=r"would replace mine\.csv"):
        fm.figures.plot_routing_graph(FIG_1).save("mine.png")
    assert not Path("mine.png").exists()
    Path("regret.png").write_bytes(b"a photo")
    with pytest.raises(fm.InputError, match=r"would replace regret\.png"):
        check_standard_figure_path("regret.png")


def test_every_standard_figure_is_recognised_as_ours():
    pictures = list((ROOT / "figures").glob("*.png"))
    assert len(pictures) >= 10
    for picture in pictures:
        Path(picture.name).write_bytes(b"drawn")
        Path(picture.stem + ".csv").write_bytes(picture.with_suffix(".csv").read_bytes())
        check_standard_figure_path(picture.name)


@pytest.mark.parametrize("name", ["~market.csv", "~$market.csv", "~no-such-user/market.csv"])
def test_a_name_may_start_with_a_tilde(tmp_path, name):
    fm.save_market(FIG_1, name)
    assert fm.load_market(name) == fm.load_market(tmp_path / name) == FIG_1


@pytest.mark.parametrize("name", ["", "a\0b.csv", "x" * 300 + ".csv", "loop.csv", None])
def test_an_impossible_path_is_a_clear_error(name):
    Path("loop.csv").symlink_to("loop.csv")
    for attempt in (lambda: fm.load_market(name), lambda: fm.save_market(FIG_1, name)):
        with pytest.raises(fm.InputError):
            attempt()


def test_a_private_file_stays_private_and_keeps_its_owner(tmp_path):
    path = tmp_path / "private.json"
    path.write_text("old")
    path.chmod(0o640)
    if os.geteuid() == 0:
        os.chown(path, 1234, 4321)
    before = path.stat()
    with replacing(path) as stream:
        assert stat.S_IMODE(os.fstat(stream.fileno()).st_mode) == 0o600
        stream.write(b"new")
    after = path.stat()
    assert path.read_text() == "new"
    assert (after.st_mode, after.st_uid, after.st_gid) == (
        before.st_mode,
        before.st_uid,
        before.st_gid,
    )
