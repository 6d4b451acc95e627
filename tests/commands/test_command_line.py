import contextlib
import os
import pty
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import plds_cli as plds
from plds_cli.commands.main import main
from tests.support import PLDS, ROOT, cli, refused, rows


def imported_by(*arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "plds_cli", *arguments], capture_output=True, text=True, check=True
    )
    return {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}


def test_heavy_libraries_load_only_where_they_are_used(scene):
    assert not imported_by("fit", "--help") & {"numpy", "yaml", "rich"}
    loaded = imported_by("fit", "scan.nii.gz", "--mask", "mask.nii.gz")
    assert "numpy" in loaded
    assert not loaded & {"nilearn", "matplotlib", "numba", "jinja2", "dask", "sklearn", "pandas"}


@pytest.mark.parametrize("name", main.commands)
def test_every_command_has_examples_and_the_shared_flags(name):
    text = cli(f"{name} --help").stdout
    assert all(
        part in text for part in ("Examples:", f"plds {name}", "--config", "--threads", "--overwrite", "-q", "-v")
    )


@pytest.mark.parametrize(
    "option",
    ["-d 0", "-d 2.5", "--lambda-a -1", "--tol nan", "--rotation promax", "--fdr 1", "--threads 0", "--no-such"],
)
def test_wrong_usage_exits_2(scene, option):
    refused(f"fit scan.nii.gz {option}", says=option.split()[0].lstrip("-"), status=2)


def test_a_traceback_shows_only_with_verbose():
    assert "Traceback" not in cli("fit absent.nii", status=1).stderr
    assert "Traceback" in cli("fit absent.nii -v", status=1).stderr


def test_progress_shows_only_on_a_terminal(scene):
    command = [*PLDS, "select-dim", "scan.nii.gz", "--mask", "mask.nii.gz"]
    assert b"\x1b" not in subprocess.run(command, capture_output=True).stderr
    reader, terminal = pty.openpty()
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal, env=os.environ | {"TERM": "xterm"})
    os.close(terminal)
    shown = b""
    with contextlib.suppress(OSError):  # how a terminal says that its other end has closed
        while chunk := os.read(reader, 4096):
            shown += chunk
    assert process.communicate()[0] == b"3\n"
    assert b"Reading" in shown


@pytest.mark.parametrize("closing", [">&-", "2>&-"])
def test_a_closed_stream_is_no_fault(scene, closing):
    command = [*PLDS, "fit", "scan.nii.gz", "--mask", "mask.nii.gz", "-d", "3"]
    subprocess.run(["bash", "-c", f'"$@" {closing}', "bash", *command], check=True)
    assert plds.load_fit("scan.plds").dim == 3


def script(name, *arguments, program=None):
    program = program or shutil.which("plds", path=Path(sys.executable).parent)
    return subprocess.run(
        ["bash", ROOT / "scripts" / name, *arguments],
        env=os.environ | {"PLDS": program},
        capture_output=True,
        text=True,
    )


def test_the_demo_runs_every_step():
    done = script("demo.sh", "demo")
    assert done.returncode == 0, done.stderr
    assert rows("demo/comparison/identification.tsv")[0]["correct"] == "12"
    assert Path("demo/scan.plds/report.html").exists()


def test_the_kirby21_pipeline_identifies_a_simulated_study():
    plds.simulate("raw scans", names="kirby21", n_subjects=2, volumes=100)
    done = script("kirby21.sh", "raw scans", "out", "raw scans/mask.nii.gz")
    assert done.returncode == 0, done.stderr
    assert [row["subject"] for row in rows("out/fits/summary.tsv")] == ["127", "113", "113", "127"]
    assert rows("out/comparison/identification.tsv")[0]["correct"] == "4"


def test_the_kirby21_pipeline_falls_back_on_the_mask_that_needs_no_download():
    plds.simulate("scans", names="kirby21", n_subjects=1, volumes=10)
    stand_in = Path("plds").absolute()
    stand_in.write_text('#!/bin/sh\necho "$@" >> calls\ncase "$*" in *"--region motor"*) exit 1;; esac\n')
    stand_in.chmod(0o755)
    done = script("kirby21.sh", "scans", "out", program=str(stand_in))
    assert (done.returncode, "--region precentral instead" in done.stderr) == (0, True)
    assert "--region precentral" in Path("calls").read_text().splitlines()[1]


def test_the_wheel_carries_presets_and_templates(scene):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", os.getcwd()], cwd=ROOT, check=True)
    zipfile.ZipFile(next(Path().glob("*.whl"))).extractall("site")
    check = "import plds_cli as p; assert 'site' in p.__file__.split('/'); "
    check += "p.fit('scan.nii.gz', 'out', config='paper', dim=2, report=True)"
    subprocess.run([sys.executable, "-c", check], env=os.environ | {"PYTHONPATH": os.path.abspath("site")}, check=True)
    assert len(plds.load_fit("out").objective) == 30
