"""The methods paragraph of each page, from the options that were really used."""

from pathlib import Path
from typing import Any

from plds_cli import __version__
from plds_cli.inputs.spaces import Grid
from plds_cli.options.commands import ContrastOptions, GroupOptions
from plds_cli.results.cohort import Population
from plds_cli.results.contrast import Contrast
from plds_cli.results.fit import Fit
from plds_cli.results.measures import Measures

REFERENCES = {
    "Chen et al., 2015": "Chen S, Vogelstein J, Lee S, Lindquist M, Caffo B (2015). A sparse high dimensional "
    "state-space model with an application to neuroimaging data.",
    "Beck and Teboulle, 2009": "Beck A, Teboulle M (2009). A fast iterative shrinkage-thresholding algorithm for "
    "linear inverse problems. SIAM Journal on Imaging Sciences 2, 183–202.",
    "Kaiser, 1958": "Kaiser HF (1958). The varimax criterion for analytic rotation in factor analysis. "
    "Psychometrika 23, 187–200.",
    "Bartlett, 1935": "Bartlett MS (1935). Some aspects of the time-correlation problem in regard to tests of "
    "significance. Journal of the Royal Statistical Society 98, 536–543.",
    "Benjamini and Hochberg, 1995": "Benjamini Y, Hochberg Y (1995). Controlling the false discovery rate. Journal of "
    "the Royal Statistical Society B 57, 289–300.",
    "Hyvärinen and Smith, 2013": "Hyvärinen A, Smith SM (2013). Pairwise likelihood ratios for estimation of "
    "non-Gaussian structural equation models. Journal of Machine Learning Research 14, 111–152.",
    "Pruim et al., 2015": "Pruim RHR, Mennes M, van Rooij D, Llera A, Buitelaar JK, Beckmann CF (2015). ICA-AROMA: "
    "a robust ICA-based strategy for removing motion artifacts from fMRI data. NeuroImage 112, 267–277.",
    "Dhaene and Jochmans, 2015": "Dhaene G, Jochmans K (2015). Split-panel jackknife estimation of fixed-effect "
    "models. Review of Economic Studies 82, 991–1030.",
    "Zhu and Ghodsi, 2006": "Zhu M, Ghodsi A (2006). Automatic dimensionality selection from the scree plot via the "
    "use of profile likelihood. Computational Statistics & Data Analysis 51, 918–930.",
    "Bühlmann, 2006": "Meinshausen N, Bühlmann P (2006). High-dimensional graphs and variable selection with the "
    "lasso. Annals of Statistics 34, 1436–1462.",
    "Haufe et al., 2013": "Haufe S, Nikulin VV, Müller KR, Nolte G (2013). A critical assessment of connectivity "
    "measures for EEG data: a simulation study. NeuroImage 64, 120–133.",
    "Varoquaux et al., 2010": "Varoquaux G, Baronnet F, Kleinschmidt A, Fillard P, Thirion B (2010). Detection of "
    "brain functional-connectivity difference in post-stroke patients using group-level covariance modeling. MICCAI.",
    "Winkler et al., 2014": "Winkler AM, Ridgway GR, Webster MA, Smith SM, Nichols TE (2014). Permutation inference "
    "for the general linear model. NeuroImage 92, 381–397.",
}
FORMER_TESTS = (
    "Lagged edges were tested by regressing each time course on the previous volume of all of them and on three "
    "lags of its own, and same-volume edges by the partial correlations of the innovations."
)


def _listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _data(fit: Fit, options: dict[str, Any]) -> list[str]:
    info = fit.info
    runs = f" in {len(info['run_lengths'])} runs" * (len(info["run_lengths"]) > 1)
    tr = f" (TR {fit.tr:g} s)" if fit.tr else ""
    sentences = [f"We analysed {info['n_volumes']} volumes{runs}{tr} of {info['n_voxels']} {fit.space.unit}."]
    if isinstance(fit.space, Grid) and not options["mask"]:
        sentences.append("The brain mask was computed from the scan's mean intensity.")
    if options["drop_first"]:
        sentences.append(f"The first {options['drop_first']} volumes of each run had been discarded.")
    if options["holdout"]:
        sentences.append(f"The last {options['holdout']} volumes of each run had been held out.")
    if info["n_censored"]:
        rule = f" (framewise displacement limit {options['fd_threshold']:g} mm)" if options["fd_threshold"] else ""
        sentences.append(f"{info['n_censored']} volumes were censored{rule} and treated as missing observations.")
    if options.get("outliers") == "auto" and not fit.counts:
        sentences.append(
            "Any volume that differed sharply from both its neighbours counted as a spike, to be censored."
        )
    return sentences


def _cleaning(fit: Fit, options: dict[str, Any]) -> list[str]:
    confounds = fit.info["confound_columns"][0]
    removed = ["the mean"] + ["a linear trend"] * options["detrend"]
    removed += [f"cosines below {options['high_pass']:g} Hz"] if options["high_pass"] else []
    removed += [f"{len(confounds)} confounds ({', '.join(confounds)})"] if confounds else []
    smoothing = [f"Volumes were smoothed with a Gaussian of {options['fwhm']:g} mm FWHM."] if options["fwhm"] else []
    scaling = ", which was then scaled to unit variance" * options["standardize"]
    return [*smoothing, f"One regression removed {_listed(removed)} from each series{scaling}."]


def _frame(fit: Fit, options: dict[str, Any]) -> str:
    if fit.nodes:
        source = "the columns of the data" if options["nodes"] == "columns" else Path(options["nodes"]).name
        innovations = "free to correlate" if options["rotation"] == "oblique" else "independent"
        return f"The nodes were {source}, and their innovations were {innovations}."
    if options["rotation"] == "none":
        return "The maps were not rotated."
    if options["rotation"] == "varimax" or fit.counts:
        return "The maps were rotated by varimax (Kaiser, 1958)."
    shrunk = isinstance(fit.space, Grid) and not fit.smoothness and "frame" not in fit.info
    return (
        "The maps were rotated obliquely to be sparse and mostly positive, with their innovations free to correlate."
        + " Loadings in neighbourhoods without signal were shrunk towards zero." * shrunk
    )


def _tests(fit: Fit) -> list[str]:
    if not fit.graph:
        return []
    method = [
        "Lagged edges were tested by regressing each time course on three lags of its own and on the previous volume "
        "of other nodes, chosen by forward selection.",
        "Same-volume edges were partial correlations given neighbours chosen in the same way (after Meinshausen and "
        "Bühlmann, 2006), and had to hold in the innovations too.",
    ]
    leads = ["A lagged edge was called a lead where the lag-one cross-correlation was asymmetric (Haufe et al., 2013)."]
    if fit.graph.lead is None:  # the tests of release 0.2
        method, leads = [FORMER_TESTS], []
    return [
        *method,
        "Both allowed for autocorrelation (Bartlett, 1935), and the false-discovery rate of each kind was held at "
        f"{fit.graph.fdr:g} (Benjamini and Hochberg, 1995).",
        *leads,
        "The direction of same-volume edges was judged from skew (Hyvärinen and Smith, 2013).",
    ]


def _responses(fit: Fit) -> list[str]:
    return [
        "Each network's response to each input was tested by an F-test of the input at delays within 8 s, under "
        "autoregressive noise."
    ] * bool(fit.responses)


def _labels(fit: Fit) -> list[str]:
    if not fit.components:
        return []
    return [
        "Each network was labelled signal, artefact or noise by fixed rules on its map and time course (after Pruim "
        "et al., 2015), and its reliability was the agreement of its maps from two halves of the scan."
    ]


def _model(fit: Fit, options: dict[str, Any]) -> list[str]:
    info = fit.info
    how = "by expectation-maximisation"
    if fit.counts:
        how = f"with Poisson observations ({fit.counts.link} rates) by {options['inference'].replace('lap', 'Lap')} EM"
    sentences = [
        f"A sparse linear dynamical system (Chen et al., 2015) with {fit.dim} latent states was fitted {how}, "
        f"using plds {info['versions']['plds']}."
    ]
    if "frame" in info:
        sentences.append(
            "The maps were shared by all scans of the study, and each scan had its own dynamics and noise."
        )
    if fit.scree and options["dim"] == "auto":
        citation = " (Zhu and Ghodsi, 2006)" * ("profile" in fit.scree.reason)
        sentences.append(f"The number of states came from {fit.scree.reason}{citation}.")
    if info["input_mean"]:
        sentences.append(f"Known inputs ({', '.join(info['input_mean'])}) drove the states.")
    if options["start"] == "paper":
        sentences.append("EM started from the singular value decomposition with unit noise.")
    sentences.append(_frame(fit, options))
    choice = "held-out prediction" if fit.sweep else "blocked cross-validation" if "lambda_a" in fit.searches else ""
    entries = "all entries" if options["penalize_diagonal"] else "the off-diagonal entries"
    sentences.append(
        f"An L1 penalty of {fit.lambda_a:.3g}{f', chosen by {choice},' * bool(choice)} acted on {entries} of the "
        "transition matrix A (FISTA; Beck and Teboulle, 2009)."
    )
    if fit.lambda_c:
        sentences.append(f"The maps had a ridge penalty of {fit.lambda_c:.3g}.")
    if fit.smoothness:
        sentences.append(f"A graph-Laplacian factor of weight {fit.smoothness:.3g} tied neighbouring voxels.")
    ending = "converged" if fit.stop_reason == "converged" else "was stopped"
    return [*sentences, f"The fit {ending} at iteration {len(fit.warm_up) + len(fit.objective)}."]


def methods(fit: Fit) -> tuple[str, list[str]]:
    """The paragraph, and the references that it cites."""
    options = fit.info["options"]
    signal = "activity" if fit.counts else "the BOLD signal"
    sentences = (
        _data(fit, options)
        + ([] if fit.counts else _cleaning(fit, options))
        + _model(fit, options)
        + _labels(fit)
        + _responses(fit)
        + _tests(fit)
    )
    text = " ".join([*sentences, f"A describes lagged dependence in {signal}; it is not proof of neural causation."])
    text = text.replace("volumes", "bins").replace("regions", "neurons") if fit.counts else text
    return _with_references(text)


def _with_references(text: str) -> tuple[str, list[str]]:
    return text, [reference for key, reference in REFERENCES.items() if key in text]


def group_methods(population: Population, measures: Measures, options: GroupOptions) -> tuple[str, list[str]]:
    d, lengths = len(measures.nodes), [record["n_volumes"] for record in measures.records]
    volumes = f"{min(lengths)} to {max(lengths)}" if len(set(lengths)) > 1 else lengths[0]
    removed = ["the mean"] + ["a linear trend"] * options.detrend
    removed += ["confounds"] * any(record["has_confounds"] for record in measures.records)
    removed += [f"cosines below {options.high_pass:g} Hz"] if options.high_pass else []
    source = "the columns of the data" if options.nodes == "columns" else Path(options.nodes or "").name
    sentences = [
        f"We analysed {len(lengths)} scans of {len(set(population.subjects))} subjects, of {volumes} volumes each, "
        f"with plds {__version__}.",
        f"Volumes were smoothed with a Gaussian of {options.fwhm:g} mm FWHM." if options.fwhm else "",
        f"One regression removed {_listed(removed)} from each series.",
        f"In all, {sum(record['n_censored'] for record in measures.records)} volumes were censored.",
        f"The {d} nodes were {source}."
        if options.nodes
        else f"A linear dynamical system (Chen et al., 2015) with {d} maps that all scans share was fitted to "
        f"{len(measures.C)} {measures.voxels.space.unit}.",
        "In each scan, lagged edges were regression weights given the target's own past and the previous volume of "
        "other nodes, and same-volume edges were partial correlations given selected neighbours (after Meinshausen "
        "and Bühlmann, 2006).",
        "Lagged weights were freed of their bias by a half-sample jackknife (Dhaene and Jochmans, 2015).",
        "A subject's scans were averaged, each edge was tested across subjects, and the false-discovery rate of each "
        f"kind was held at {options.fdr:g} (Benjamini and Hochberg, 1995).",
        "A lagged edge was called a lead where the lag-one cross-correlation was asymmetric (Haufe et al., 2013), and "
        "the direction of same-volume edges was judged from skew (Hyvärinen and Smith, 2013).",
        "The edges describe dependence in the BOLD signal; they are not proof of neural causation.",
    ]
    return _with_references(" ".join(filter(None, sentences)))


def contrast_methods(result: Contrast, options: ContrastOptions) -> tuple[str, list[str]]:
    adjusted = f", adjusting for {_listed(result.adjusted_for)}" if result.adjusted_for else ""
    sentences = [
        f"We tested {result.meaning} in {len(set(result.subjects))} subjects with a linear model{adjusted}, using "
        f"plds {__version__}.",
        "A subject's repeated scans were averaged. "
        "Except on single correlations, noisier subjects were given less weight.",
        "The whole graph and each node were tested on the correlation matrices, whitened by their mean, "
        "and then each correlation and each direct edge on its own.",
        "The maps were those of dual regression." if result.maps else "",
        f"P-values came from {options.permutations} random sign flips of the adjusted effect, by whole "
        f"{'families' if options.family else 'subjects'} (Winkler et al., 2014).",
        f"The false-discovery rate of each family of tests was held at {result.fdr:g} (Benjamini and Hochberg, 1995), "
        "and family-wise p-values came from the largest statistic.",
        "The effect was predicted from tangent-space coordinates (Varoquaux et al., 2010) "
        "by ridge regression, in cross-validation."
        if result.prediction
        else "",
    ]
    return _with_references(" ".join(filter(None, sentences)))
