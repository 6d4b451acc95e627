"""The name of every file that plds writes. A name without a suffix gets that of the scan's kind of space."""

import os

FIT_SUFFIX = ".plds"
MODEL = "model.h5"
MAPS, ZMAPS, NOISE, MEAN, MASK, LABELS = "maps", "zmaps", "noise", "mean", "mask", "labels"
TIMECOURSES, CONNECTIVITY, INPUT_WEIGHTS = "timecourses.tsv", "connectivity.tsv", "input_weights.tsv"
PERSONAL_MAPS, CORES, USER_LABELS = "personal_maps", "cores", "user_labels.tsv"
OWN_MAPS, RESPONSES, RATES = "own_maps", "responses.tsv", "rates.npy"
HEMISPHERES = ("_hemi-L", "_hemi-R")  # what follows the name of a map that has a file for each side
GRAPH, COMPONENTS, THRESHOLDED = "graph.tsv", "components.tsv", "zmaps_thresholded"
SWEEP, SWEEP_PLOT = "sweep.tsv", "sweep.png"
MELODIC = "melodic.ica"
REPORT, ATLAS_MATCH = "report.html", "atlas.tsv"

FORECAST_SUFFIX, SCORES_SUFFIX = ".forecast", ".scores"
FORECAST, FORECAST_SD, PREDICTED = "forecast", "forecast_sd", "predicted"
REGION, REGION_PLOT, SCORES, SCORES_PLOT = "region.tsv", "region.png", "scores.tsv", "scores.png"

DISTANCES, HEAT_MAP = "distances_{}.tsv", "distances.png"
METRICS = ("subspace", "cohort", "maps", "connectivity", "dynamics", "paper", "amari")
IDENTIFICATION, MATCHED = "identification.tsv", "matched.tsv"

TRUTH, SUBJECTS, SPIKES = "truth", "subjects.tsv", "spikes.tsv"

SUMMARY, LEDGER, DESCRIPTION = "summary.tsv", ".ledger", "dataset_description.json"
BIDS_IGNORE = ".bidsignore"
EDGES, MEAN_GRAPH, ICC = "edges.tsv", "mean_connectivity.tsv", "icc.tsv"

EFFECT, Q_VALUES, P_FWE, VALUES = "effect", "one_minus_q", "one_minus_p_fwe", "values.tsv"
CORRELATIONS, NODES, PREDICTIONS = "correlations.tsv", "nodes.tsv", "predictions.tsv"
MEASURES, SCANS, MOMENTS, MAP_BIAS = "measures", "scans.h5", "moments", "map_bias"
PARTICIPANTS, COURSES = "participants.tsv", "courses"

STATES, STATES_MODEL, TRANSITIONS = "states.tsv", "states.h5", "transitions.tsv"
OCCUPANCY, HELD_OUT, CHAINS = "occupancy.tsv", "heldout.tsv", "chains.tsv"
STATE_GRAPH, STATE_COVARIANCE, STATE_MAPS = "state_{}_connectivity.tsv", "state_{}_covariance.tsv", "state_{}_maps"
STATE_SCANS, STATE_MEANS, MEAN_MAPS = "scans.tsv", "state_means.tsv", "state_maps"


def record(command: str) -> str:
    """The JSON file that describes a command's folder, and marks it as made by plds."""
    return f"{command}.json"


def networks(d: int) -> list[str]:
    return [f"PLDS_{k:0{max(2, len(str(d - 1)))}d}" for k in range(d)]


def fit_folder(name: str) -> str:
    return name + FIT_SUFFIX


def fit_name(path: str | os.PathLike[str]) -> str:
    """What a fit is called, from its folder or its model file."""
    folder, name = os.path.split(os.path.abspath(path))
    return (os.path.basename(folder) if name == MODEL else name).removesuffix(".h5").removesuffix(FIT_SUFFIX)


FOUND = "found.tsv"
