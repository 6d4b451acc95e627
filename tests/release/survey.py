"""What users rely on, observed through the public interface alone, so that it runs under any release.

To pin a release, install it and run `python -m tests.release.survey FOLDER` from the root of this checkout. Results
hold absolute paths, so FOLDER should be a new folder with a neutral name, such as /study. A pin is never made again.
"""

import inspect
import json
import os
import shutil
import sys
import tarfile
from pathlib import Path
from types import SimpleNamespace

import click
import h5py
import numpy as np
from scipy.signal import lfilter

import plds_cli as plds
from plds_cli.commands.main import main
from tests.support import Scene, cli

HERE = Path(__file__).parent.absolute()

# The commands whose results are stored, by the folder that each makes.
STORED = {
    "image.plds": "fit scan.nii.gz --mask mask.nii.gz -d 3 --holdout 10",
    "table.plds": "fit study/sub-01_ses-1.tsv --tr 2 -d 3",
    "driven.plds": "fit study/sub-01_ses-1.tsv -d 2 --inputs drive.tsv --censor censor.txt --confounds nuisance.tsv "
    "--holdout 12",
    "counts.plds": "fit counts.tsv --observations poisson -d 2 --max-iter 20",
    "paper.plds": "fit study/sub-01_ses-1.tsv -d 3 --config paper",
    "group": "group study -d 2",
    "batch": "batch study --participant-label 01",
    "states": "states table.plds --model slds --sweeps 10 --chains 1",
    "cohort": "group people --nodes columns",
    "by_group": "contrast cohort --design design.tsv --effect group --adjust age --permutations 999",
    "networks": "group people -d 2 --participant-label 01 02 03 04",
    "by_session": "contrast networks --effect session --permutations 199",
    "light": "group people --nodes columns --light",
    "by_light": "contrast light --design design.tsv --effect group --adjust age --permutations 999",
    "brains": "group images --mask mask.nii.gz -d 3",
    "light_brains": "group images --mask mask.nii.gz -d 3 --light",
    "by_brains": "contrast light_brains --design design.tsv --effect age --permutations 199",
    "brain_batch": "batch images --mask mask.nii.gz -d 3 --participant-label 01",
}
# The other commands and extras, of which only the form is pinned.
OTHERS = {
    "extras.plds": "fit scan.nii.gz --mask mask.nii.gz -d 2 --report --melodic --sweep-a 1,9 --sweep-c 0",
    "forecast": "predict image.plds --steps 2",
    "scores": "predict image.plds --steps 2 --scan scan.nii.gz",
    "pair": "compare table.plds paper.plds",
    "retest": "compare " + " ".join(f"group/sub-0{s}_ses-{k}.plds" for s in (1, 2) for k in (1, 2)),
    "sampled": "states table.plds --sweeps 10 --chains 1",
    "simulated": "simulate --mask mask.nii.gz --volumes 30 --n-subjects 1 -d 2",
    "simulated_table": "simulate --generator paper --voxels 9 -d 2",
    "derivatives": "batch bids --mask mask.nii.gz -d 2",
}


def write_inputs():
    scene, rng = Scene(shape=(8, 6, 3), volumes=70), np.random.default_rng(0)
    scene.save("scan.nii.gz")
    scene.save_mask("mask.nii.gz")
    Path("bids/sub-01/func").mkdir(parents=True)
    scene.save("bids/sub-01/func/sub-01_task-rest_desc-preproc_bold.nii.gz")
    Path("study").mkdir()

    def table(path, values, names):
        np.savetxt(path, values, "%.4g", "\t", header="\t".join(names), comments="")

    regions = [f"area {letter}" for letter in "ABCDEFGHIJKL"]
    for name in (f"sub-0{subject}_ses-{session}" for subject in (1, 2) for session in (1, 2)):
        table(f"study/{name}.tsv", scene.system.sample(70, 0.4, rng)[1][:, ::5][:, :12], regions)
    table("drive.tsv", np.arange(70) // 7 % 2, ["task"])
    table("nuisance.tsv", rng.standard_normal((70, 2)), ["pulse", "breath"])
    table("counts.tsv", rng.poisson(np.exp(0.5 * scene.states @ scene.system.C[::6].T)), list("abcdefghij"))
    Path("censor.txt").write_text("5\n6\n31\n")

    # Ten people, four of them twice. B shares a drive with A, and in every other person D follows C a volume later.
    Path("people").mkdir()
    for subject in range(1, 11):
        for session in (1, 2) if subject <= 4 else (1,):
            series = lfilter([1], [1, -0.7], rng.standard_normal((120, 5)), axis=0)
            series[:, 1] += series[:, 0]
            series[1:, 3] += subject % 2 * 1.5 * series[:-1, 2]
            table(f"people/sub-{subject:02d}_ses-{session}.tsv", series, regions[:5])
    lines = (f"sub-{subject:02d}\t{'ab'[subject % 2]}\t{20 + subject**2 % 7}\n" for subject in range(1, 11))
    Path("design.tsv").write_text("participant_id\tgroup\tage\n" + "".join(lines))

    Path("images").mkdir()
    for subject in range(1, 7):
        scene.values[scene.mask] = np.rint(1000 + 20 * scene.system.sample(70, 0.7, rng)[1].T)
        scene.save(f"images/sub-{subject:02d}.nii.gz", scene.values * scene.mask[..., None])


def run(commands):
    for folder, line in commands.items():
        cli(f"{line} -o {folder}")


def keys_of(value, prefix=""):
    """Every path into a JSON value, but those below a key whose own keys depend on where the inputs lie."""
    if isinstance(value, list):
        return sorted({key for item in value for key in keys_of(item, prefix + "[]")})
    if isinstance(value, dict) and prefix != "/DatasetLinks":
        return [path for key, item in value.items() for path in (f"{prefix}/{key}", *keys_of(item, f"{prefix}/{key}"))]
    return []


def hdf5_contents(path):
    found = {}

    def note(name, item):
        found.update({f"{name}@{key}": value for key, value in item.attrs.items()})
        if isinstance(item, h5py.Dataset):
            found[name] = item[()]

    with h5py.File(path) as file:
        note("", file)
        file.visititems(note)
    return found


def _form(path):
    if path.suffix == ".tsv":
        return path.read_text().split("\n")[0].split("\t")
    if path.suffix == ".json":
        return keys_of(json.loads(path.read_text()))
    return sorted(hdf5_contents(path)) if path.suffix == ".h5" else []


def files():
    """Each output file, with its columns or keys."""
    paths = (path for folder in STORED | OTHERS for path in sorted(Path(folder).rglob("*")))
    return {path.as_posix(): _form(path) for path in paths if path.is_file() and ".ledger" not in path.parts}


def printed():
    lines = ("select-dim table.tsv", "predict table.plds", "predict image.plds --scan scan.nii.gz", OTHERS["retest"])
    shutil.copy("study/sub-01_ses-1.tsv", "table.tsv")
    return {line: keys_of(json.loads(cli(f"{line} --json").stdout)) for line in lines}


def flags():
    """For each command, its flags with the words that they accept."""
    return {
        name: {
            spelling: (parameter.metavar or "").removesuffix("[,...]").split("|")
            for parameter in command.params
            if isinstance(parameter, click.Option)
            for spelling in parameter.opts + parameter.secondary_opts
        }
        for name, command in main.commands.items()
    }


def functions():
    """The named parameters of each public function, and of the estimator, in order."""
    public = {name: getattr(plds, name) for name in plds.__all__}
    return {
        name: [f"{p.name}: {p.kind.name}" for p in inspect.signature(item).parameters.values() if p.name != "options"]
        for name, item in public.items()
        if inspect.isfunction(item) or name == "PLDS"
    }


def attributes():
    """Of what the public functions return."""
    fit = plds.load_fit("table.plds")
    results = {
        "fit": fit,
        "predict": plds.predict(fit),
        "scores": plds.predict("image.plds", scan="scan.nii.gz").scores,
        "compare": plds.compare([fit, fit]),
        "select_dim": plds.select_dim("study/sub-01_ses-1.tsv"),
        "states": plds.states(fit, sweeps=4, chains=1),
        "graph": fit.graph,
        "edges": SimpleNamespace(**vars(fit.graph.lagged)),
        "contrast": plds.contrast("networks", effect="session", permutations=9),
        "group": plds.load_group("brains"),
        "components": fit.components,
    }
    return {name: [key for key in dir(result) if not key.startswith("_")] for name, result in results.items()}


def answers():
    """The numbers that the stored results give."""
    Path("future.tsv").write_text("task\n1\n0\n1\n")
    forecasts = {
        name: plds.predict(name, steps=3, inputs="future.tsv" if name == "driven.plds" else None)
        for name in ("image.plds", "table.plds", "driven.plds", "counts.plds", "group/sub-02_ses-1.plds")
    }
    found = {f"{name} {key}": each.region[key] for name, each in forecasts.items() for key in ("mean", "sd")}
    own = {"inputs": "drive.tsv", "censor": "censor.txt", "confounds": "nuisance.tsv"}
    for name, scan, given in (
        ("image.plds", "scan.nii.gz", {}),
        ("table.plds", "study/sub-01_ses-2.tsv", {}),
        ("driven.plds", "study/sub-01_ses-1.tsv", own),
    ):
        scores = plds.predict(name, steps=3, scan=scan, **given).scores
        found |= {f"{name} r2": scores.r2["plds"], f"{name} coverage": scores.coverage}
    for name, fits in {
        "group": sorted(Path("group").glob("*.plds")),
        "apart": ["table.plds", "paper.plds", "batch/sub-01_ses-1.plds", "batch/sub-01_ses-2.plds"],
    }.items():
        comparison = plds.compare(fits, permutations=9)
        found[f"{name} default"] = comparison.distances[comparison.metric]
        found |= {f"{name} {metric}": values for metric, values in comparison.distances.items()}
    for name in filter(os.path.isdir, ("light", "light_brains")):  # since release 0.3
        found[f"{name} dynamics"] = plds.compare([name], permutations=9).distances["dynamics"]
    found["states"] = plds.states("table.plds", model="slds", sweeps=10, chains=1).estimate.graphs
    return {name: values.tolist() for name, values in found.items()}


def pin(folder):
    folder.mkdir()
    os.chdir(folder)
    sys.argv = ["plds"]
    write_inputs()
    run(STORED)

    def anonymous(member):
        return member.replace(mtime=0, uid=0, gid=0, uname="", gname="", deep=False)

    with tarfile.open(HERE / f"{plds.__version__}.tar.xz", "x:xz") as archive:
        for path in sorted(Path().iterdir()):
            archive.add(path, filter=anonymous)
    run(OTHERS)
    parts = (flags, functions, attributes, files, printed, answers)
    sections = (
        f'"{part.__name__}": {{\n' + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in part().items()) + "\n}"
        for part in parts
    )
    (HERE / f"{plds.__version__}.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")


if __name__ == "__main__":
    pin(Path(sys.argv[1]))
