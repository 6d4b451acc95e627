"""The options that several commands share. A class's docstring is its heading in `--help`."""

from plds_cli.options.declare import (
    AUTO,
    FILE,
    SWITCH,
    Group,
    choice,
    number,
    one_or_more,
    option,
    or_auto,
    several,
    text,
    whole,
    word,
)

REGION_ROWS, SPARSE, DENSE = "region-rows", "sparse", "dense"
STRATEGIES = ("default", "motion", "motion24", "wm-csf", "global", "compcor")
KEPT, VOLUMES = "kept", "volumes"


class Runtime(Group):
    """Running"""

    threads: int | None = option(None, whole(1), "Threads to use. Default: the cores allowed, or OMP_NUM_THREADS.")


class Writing(Runtime):
    """Running"""

    overwrite: bool = option(False, SWITCH, "Replace an earlier result of this command.")


class Placement(Group):
    """Voxels"""

    resample_mask: bool = option(False, SWITCH, "Trust both headers and resample a mask that is on another grid.")


class Voxels(Placement):
    """Voxels"""

    mask: str | tuple[str, ...] | None = option(
        None, one_or_more(text("MASK")), "Image of the voxels to use, or several. Default: a computed brain mask."
    )


class Cleaning(Group):
    """Cleaning"""

    detrend: bool = option(True, SWITCH, "Remove each voxel's linear trend.")
    standardize: bool = option(True, SWITCH, "Scale each voxel to unit variance.")
    fwhm: float | None = option(None, number("MM", below=100), "Smooth each volume with a Gaussian of this width.")
    high_pass: float | None = option(None, number("HZ"), "Remove drifts slower than this, as cosines.")
    confounds: tuple[str, ...] = option(
        (), several(text("FILE|auto"), split=False), "Table to regress out, once per run; auto finds fMRIPrep's."
    )
    confound_columns: tuple[str, ...] = option((), several(text("NAME")), "Columns by name or pattern: 'trans_?,csf'.")
    confound_strategy: tuple[str, ...] = option(
        (), several(choice(*STRATEGIES)), "Named sets of columns. Default for fMRIPrep: motion and wm-csf."
    )
    run_lengths: tuple[int, ...] = option(
        (), several(whole(1)), "Volumes of each run, where runs are joined in one file. One number if they are equal."
    )
    drop_first: int = option(0, whole(), "Discard this many volumes from the start of each run.")
    censor: tuple[str, ...] = option(
        (), several(FILE, split=False), "Volumes to censor, once per run: 0/1 per volume, or indices from 0."
    )
    censor_marks: str | None = option(None, choice("censor", "keep"), "What 1 means in a 0/1 file. AFNI's mean keep.")
    fd_threshold: float | None = option(
        None, number("MM", above=True), "Censor volumes whose framewise displacement (from --confounds) is larger."
    )
    head_radius: float = option(50.0, number("MM", above=True), "Turns rotations into mm, for framewise displacement.")
    motion_layout: str = option(
        AUTO, choice(AUTO, "fsl", "spm", "afni", "hcp"), "Whose motion file --confounds is; auto goes by its name."
    )
    orientation: str = option(AUTO, choice(AUTO, "time-rows", REGION_ROWS), "What the rows of a table are.")
    tr: float | None = option(None, number("SECONDS", above=True), "Repetition time. Default: sidecar, then header.")


class Spikes(Cleaning):
    """Cleaning"""

    outliers: str = option(AUTO, choice(AUTO, "none"), "auto censors spikes, and empty or interpolated volumes.")


class Testing(Group):
    """Graph"""

    fdr: float = option(
        0.05, number("RATE", below=1, above=True), "False-discovery rate for edges, and for thresholded maps."
    )
    nodes: str | None = option(
        None,
        text("columns|LABELS|MAPS|FIT"),
        "Use these nodes: a table's columns, an atlas, given maps, or a fit's maps.",
    )
    node_names: str | None = option(None, text("TABLE"), "Names of the nodes: one on each line, or label and name.")
    node_map: str | None = option(None, word("NAME|N"), "Which map of --nodes to use, where it holds several atlases.")
    column_atlas: str | None = option(None, text("LABELS"), "The atlas that a table came from, to draw it on a brain.")
    column_names: str | None = option(None, text("TABLE"), "Names of a table's columns, or of that atlas's labels.")


class Estimation(Group):
    """Model"""

    dim: int | str = option(AUTO, or_auto(whole(1)), "Number of networks.", "-d")
    maps: str = option(
        AUTO,
        choice(AUTO, SPARSE, DENSE),
        "sparse maps are smooth and non-negative, and the default for images. dense ones are signed.",
    )
    lambda_a: float | str = option(AUTO, or_auto(number()), "L1 penalty on the graph A.")
    lambda_c: float = option(0.0, number(), "Ridge penalty on dense maps.")
    smoothness: float | str = option(0.0, or_auto(number()), "How strongly dense maps tie neighbours; try auto.")
    rotation: str = option(
        "oblique",
        choice("oblique", "varimax", "none"),
        "Rule that unmixes dense maps. Only oblique lets their innovations correlate.",
    )
    start: str = option("whitened", choice("whitened", "paper"), "Where EM starts.")
    penalize_diagonal: bool = option(False, SWITCH, "Let the L1 penalty act on the diagonal of A too.")
    max_iter: int = option(500, whole(1), "Most EM iterations.")
    tol: float = option(1e-5, number(), "Stop when the objective per data value falls by less; 0 never stops.")
    precision: str = option(AUTO, choice(AUTO, "single", "double"), "Of the data in memory; auto is single when large.")
