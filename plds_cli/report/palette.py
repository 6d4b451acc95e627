"""Colours that stay apart for colour-blind readers: from the sets of Okabe and Ito, and of Paul Tol."""

POSITIVE, NEGATIVE, INK, FAINT = "#D55E00", "#0072B2", "#1f2933", "#9aa5b1"
_DISTINCT = (
    "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00",
    "#F0E442", "#332288", "#882255", "#999933", "#44AA99", "#EE99AA",
)  # fmt: skip


def colour(k: int) -> str:
    """Colours repeat after twelve, so whatever has one carries its number too."""
    return _DISTINCT[k % len(_DISTINCT)]
