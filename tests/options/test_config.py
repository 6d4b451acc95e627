from dataclasses import fields
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import plds_cli as plds
from plds_cli.errors import PldsError
from plds_cli.options.commands import COMMANDS, FitOptions
from plds_cli.options.config import PRESETS, configured, read_config
from plds_cli.threads import available_threads
from tests.inputs.test_tables import fuzzing
from tests.support import cli, refused


def test_a_flag_beats_the_file_and_the_file_beats_the_default(scene):
    Path("c.yaml").write_text(
        "dim: 2\nlambda-a: 1e-5\nlambda_c: 3\ndetrend: no\nstandardize: false\nmask: mask.nii.gz\njobs: 4\n"
    )
    cli("fit scan.nii.gz --config c.yaml --lambda-c 0 --detrend")
    options = plds.load_fit("scan.plds").info["options"]
    assert [options[key] for key in ("dim", "lambda_a", "lambda_c", "detrend", "standardize", "rotation")] == [
        2,
        1e-5,
        0,
        True,
        False,
        "oblique",
    ]


def test_the_paper_preset_is_the_published_recipe(scene):
    fit = plds.fit(scene.series, config="paper", dim=3)
    assert (len(fit.objective), fit.lambda_a, fit.lambda_c, fit.info["warnings"]) == (30, 1e-5, 1e-5, [])
    assert [fit.info["options"][key] for key in ("start", "rotation", "penalize_diagonal")] == ["paper", "none", True]
    assert all(read_config(path.stem, FitOptions) for path in PRESETS.iterdir())


BOMB = "dim: &a0 [x, x]\n" + "".join(
    f"{item.name}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i, item in enumerate(fields(FitOptions)[:3])
)


@pytest.mark.parametrize(
    ("content", "says"),
    [
        ("lamda-a: 1", "Did you mean lambda_a?"),
        ("dim: many", "--dim must be"),
        ("dim: 2\nd: 3", "twice"),
        ("- dim", "does not hold options"),
        ("dim: [2", "not valid YAML"),
        (BOMB.replace("dim", "confounds", 1), "nested"),
        ("dim: " + "[" * 5000, "not valid YAML"),
        ("#" * 100_000, "limit"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_files_are_clear_errors(scene, content, says):
    Path("c.yaml").write_text(content)
    refused("fit scan.nii.gz --config c.yaml", says=["c.yaml", says])


PIECES = [
    *":-[]{},&*!|>#'\"\n\t %",
    ": ",
    "dim",
    "tol",
    "confounds",
    "1e-5",
    "auto",
    "3",
    "~",
    "*a",
    "&a",
    "<<",
    "!!python/name:os",
    "\\U",
]


@fuzzing
@given(
    st.one_of(st.binary(max_size=40), st.lists(st.sampled_from(PIECES), max_size=20).map(lambda p: "".join(p).encode()))
)
def test_any_bytes_give_options_or_a_clear_error(content):
    Path("c.yaml").write_bytes(content)
    try:
        assert FitOptions(**read_config("c.yaml", FitOptions)).max_iter > 0
    except PldsError as error:
        assert "c.yaml" in str(error)


def test_an_unknown_python_keyword_suggests_the_nearest(scene):
    with pytest.raises(PldsError, match="Did you mean max_iter"):
        plds.fit(scene.series, maxiter=3)


def test_an_option_takes_the_same_values_on_every_command():
    kinds = {}
    for item in (item for command in COMMANDS for item in fields(command)):
        kinds.setdefault(item.name, set()).add(item.metadata["kind"].metavar)
    assert not [name for name, seen in kinds.items() if len(seen) > 1]


def test_a_flag_switches_off_what_a_file_implies(scene):
    Path("c.yaml").write_text("sweep-a: [1, 2]\natlas: mask.nii.gz\nlabel: 1\n")
    assert plds.fit(scene.series, config="c.yaml", dim=2, sweep=False, lambda_a=7).lambda_a == 7
    assert plds.mask("scan.nii.gz", "brain.nii", config="c.yaml", brain=True) == scene.mask.size


def test_threads_respect_affinity_and_omp_and_blas_gets_one(monkeypatch):
    from threadpoolctl import threadpool_info

    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1, 2}, raising=False)
    for asked, expected in (("2", 2), ("64", 3), ("", 3)):
        monkeypatch.setenv("OMP_NUM_THREADS", asked)
        assert available_threads() == expected
    with configured(FitOptions, None, {}):
        assert {pool["num_threads"] for pool in threadpool_info()} == {1}
