"""The `plds` command."""

import atexit
import gc
import sys

import click

from plds_cli import __version__
from plds_cli.commands import scan, study

COMMANDS = (
    scan.mask, scan.select_dim, scan.fit, scan.report, scan.predict,
    study.compare, study.batch, study.group, study.contrast, study.states, study.simulate,
)  # fmt: skip
M_ARENA_MAX = -8  # from malloc.h


class _InWorkingOrder(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


def _share_one_heap() -> None:
    """glibc gives each thread a heap, and what one thread has freed is then of no use to the others."""
    import ctypes

    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(M_ARENA_MAX, 1)


@click.group(
    "plds",
    cls=_InWorkingOrder,
    commands=COMMANDS,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    epilog="\b\nExamples:\n  plds fit scan.nii.gz --mask motor.nii.gz\n  plds fit --help",
)
@click.version_option(__version__, prog_name="plds")
def main() -> None:
    """Brain networks, the directed graph between them, and forecasts, from fMRI."""
    # Imports make many objects and little garbage. Searching them often, and again at exit, is wasted time.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    _share_one_heap()
