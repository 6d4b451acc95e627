"""The `plds` command."""

import click

from plds_cli import __version__
from plds_cli.commands import scan, study
from plds_cli.memory import tune_memory

COMMANDS = (
    scan.mask, scan.select_dim, scan.fit, scan.report, scan.predict,
    study.compare, study.batch, study.group, study.contrast, study.states, study.simulate,
)  # fmt: skip


class _InWorkingOrder(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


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
    tune_memory()
