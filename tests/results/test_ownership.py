"""--overwrite replaces what plds wrote, all of it, and nothing else."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from plds_cli.results import swap
from plds_cli.results.ownership import files_in, own_files
from tests.support import cli, save_study

FIT = "fit scan.nii.gz --mask mask.nii.gz -d 2 -o out --overwrite"


def content(folder):
    return {path: (Path(folder) / path).read_bytes() for path in files_in(Path(folder))}


def test_every_file_written_is_known_as_ours():
    save_study("study", subjects=4, volumes=60)
    Path("design.tsv").write_text("participant_id\tage\n" + "".join(f"sub-0{k}\t{k * k}\n" for k in range(1, 5)))
    for command, rest in {
        "fit": "study/sub-01_ses-1.nii.gz -d 2 --melodic --report --holdout 10",
        "group": "study -d 2 --mask mask.nii.gz",
        "predict": "fit --steps 2",
        "compare": "group/sub-01_ses-1.plds group/sub-01_ses-2.plds",
        "contrast": "group --design design.tsv --effect age",
        "states": "fit --model var-mixture --n-states 2",
        "simulate": "--n-subjects 1 --volumes 30 --mask mask.nii.gz --realistic",
    }.items():
        cli(f"{command} {rest} -o {command}")
        assert sorted(own_files(Path(command), command)) == sorted(files_in(Path(command)))


def test_overwriting_leaves_what_a_fresh_run_would():
    cli("simulate -o sim --n-subjects 3 --n-sessions 1 --volumes 60 -d 2")
    scans = sorted(map(str, Path("sim").glob("sub-*.nii.gz")))
    Path("events.tsv").write_text("onset\tduration\n10\t20\n")
    cli(f"fit {scans[0]} -d 2 -o a --holdout 15")
    for k, (before, after) in enumerate(
        [
            (f"group {' '.join(scans)} -d 2 --melodic", f"group {' '.join(scans[:2])} -d 2"),
            (f"fit {scans[0]} -d 2 --sweep-a 1,2 --inputs events.tsv", f"fit {scans[0]} -d 2"),
            (f"predict a --scan {scans[0]}", "predict a"),
            ("states a --model slds --n-states 2 --state-maps --sweeps 2", "states a --model var-mixture --n-states 2"),
            ("simulate --generator paper", "simulate --n-subjects 1 --volumes 20"),
        ]
    ):
        cli(f"{before} -o old{k}")
        assert "not made by plds" not in cli(f"{after} -o old{k} --overwrite").stderr
        cli(f"{after} -o new{k}")
        assert sorted(Path(f"old{k}").rglob("*")) == [
            Path(f"old{k}", *p.parts[1:]) for p in sorted(Path(f"new{k}").rglob("*"))
        ]


def test_a_user_s_files_survive(scene):
    cli(FIT, "--melodic", "--report")
    mine = ["notes.txt", "maps.nii", "figures/maps.nii.gz", "melodic.ica/my_labels.txt", ".hidden"]
    Path("out/figures").mkdir()
    for name in mine:
        Path("out", name).write_text(name)
    cli(FIT)
    assert [Path("out", name).read_text() for name in mine] == mine
    assert not any(Path("out", stale).exists() for stale in ("report.html", "melodic.ica/stats"))


def test_an_empty_folder_is_filled_in_place(scene):
    """A mount point cannot be renamed or replaced."""
    Path("out/lost+found").mkdir(parents=True)
    before = os.stat("out").st_ino
    cli(FIT)
    assert os.stat("out").st_ino == before
    assert Path("out/model.h5").exists()


@pytest.mark.parametrize(("line", "failing"), [(FIT, 3), (FIT, 20), ("report out --z-threshold 9", 5)])
def test_a_failure_while_exchanging_leaves_the_old_result(scene, monkeypatch, line, failing):
    cli(FIT, "--report")
    before, move, calls = content("out"), swap._move, []

    def fail_once(source, target):
        calls.append(source)
        if len(calls) == failing:
            raise OSError(28, "No space left on device")
        move(source, target)

    monkeypatch.setattr(swap, "_move", fail_once)
    cli(line, status=1)
    assert content("out") == before


KILLED = """
import os, sys
from plds_cli.commands.main import main
from plds_cli.results import swap
move, left = swap._move, iter(range(int(sys.argv.pop()), -1, -1))
swap._move = lambda *paths: move(*paths) if next(left) else os._exit(9)
main()
"""


@pytest.mark.parametrize("moves", [4, 18])
def test_the_next_run_undoes_an_exchange_that_was_killed(scene, moves):
    cli(FIT)
    before = content("out")
    assert (
        subprocess.run([sys.executable, "-c", KILLED, *FIT.split(), "-d", "3", str(moves)], check=False).returncode == 9
    )
    assert "already exists" in cli(FIT.removesuffix("--overwrite"), status=1).stderr
    assert content("out") == before


def test_batch_clears_what_another_machine_left(scene):
    left = Path("out/.scan.plds.node17-4242-abcdef.partial")
    left.mkdir(parents=True)
    cli("batch scan.nii.gz -d 2 -o out")
    assert not left.exists()
