"""Turn a command's declared options into click flags, grouped in `--help` as they are declared."""

import os
from collections.abc import Callable
from dataclasses import Field
from itertools import takewhile
from textwrap import fill
from typing import Any

import click
from click.shell_completion import CompletionItem

from plds_cli import log
from plds_cli.commands.console import session
from plds_cli.options.declare import SWITCH, Group, declared, flag

RUNNING = "Running"
# The order of the sections that follow a command's own.
LATER = ("Voxels", "Model", "Graph", "Cleaning", "Extra results", "Known inputs", "Penalty sweep", "Counts", RUNNING)

# A command with more options than this explains only the usual ones in --help, and names the rest.
MANY = 20
USUAL = (
    "output", "mask", "dim", "nodes", "confounds", "high_pass", "fwhm", "report", "subjects", "jobs", "model",
    "n_states", "json", "plot", "overwrite",
)  # fmt: skip
NOT_PATHS = ("N", "X", "Z", "MM", "HZ", "SECONDS", "RATE", "NAME", "COLUMN")
EVERYTHING, REPLACED = "plds.help_all", "plds.replaced"


class Flag(click.Option):
    def __init__(self, names: list[str], section: str, **settings: Any) -> None:
        super().__init__(names, shell_complete=_completions, **settings)
        self.section = section


class Command(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Accept `--participant-label 01 02`, as other BIDS tools do."""
        spread: list[str] = []
        for arg in args:
            if spread[-2:-1] == ["--participant-label"] and not arg.startswith("-") and _is_label(arg):
                spread.append("--participant-label")
            spread.append(arg)
        ctx.meta[REPLACED] = self._replaced(spread)
        return super().parse_args(ctx, spread)

    def _replaced(self, args: list[str]) -> list[str]:
        """Return a warning for each option that takes one value and got several. A script may count on the last."""
        options = {name: each for each in self.params if isinstance(each, click.Option) for name in each.opts}
        given, rest = dict[click.Option, list[str]](), iter(args)
        for arg in takewhile("--".__ne__, rest):
            name, mark, value = arg.partition("=") if arg.startswith("--") else (arg[:2], arg[2:], arg[2:])
            if (option := options.get(name)) and not option.is_flag:
                given.setdefault(option, []).append(value if mark else next(rest, ""))
        return [
            f"{option.opts[-1]} takes one value and was given {', '.join(values)}. Only the last was used."
            for option, values in given.items()
            if len(set(values)) > 1 and not option.multiple
        ]

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [parameter for parameter in self.get_params(ctx) if isinstance(parameter, click.Option)]
        brief = len(options) > MANY and not ctx.meta.get(EVERYTHING)
        usual = [option for name in USUAL for option in options if option.name == name and brief]
        sections: dict[str, list[click.Option]] = {}
        for option in options:
            if option not in usual:
                section = getattr(option, "section", RUNNING if "--help" in option.opts else "Output")
                sections.setdefault(section, []).append(option)
        order = sorted(sections, key=lambda name: LATER.index(name) if name in LATER else -1)
        for title, section_flags in [("Most used", usual)] if brief else [(name, sections[name]) for name in order]:
            with formatter.section(title):
                formatter.write_dl(filter(None, (option.get_help_record(ctx) for option in section_flags)), col_max=28)
        if brief:
            with formatter.section("More options, which --help-all explains"):
                for name in order:
                    listed = " ".join(option.opts[-1] for option in sections[name])
                    width = formatter.width - 2
                    formatter.write(
                        fill(
                            f"{name}: {listed}",
                            width,
                            initial_indent="  ",
                            subsequent_indent=" " * 6,
                            break_on_hyphens=False,
                        )
                        + "\n"
                    )


def _help_all(ctx: click.Context, _: click.Parameter, wanted: bool) -> None:
    if wanted and not ctx.resilient_parsing:
        ctx.meta[EVERYTHING] = True
        click.echo(ctx.get_help())
        ctx.exit()


def _completions(_: click.Context, parameter: click.Parameter, begun: str) -> list[CompletionItem]:
    """A value's name says what it takes: words in lower case stand for themselves, and most others for a path."""
    forms = (parameter.metavar or "FILE").removesuffix("[,...]").split("|")
    words = [CompletionItem(form) for form in forms if form.islower() and form.startswith(begun)]
    paths = any(form.isupper() and form not in NOT_PATHS for form in forms)
    return [CompletionItem(begun, type="file")] if paths and not (words and begun) else words


def _is_label(arg: str) -> bool:
    return (arg.startswith("sub-") and arg[4:].isalnum()) or (arg.isalnum() and not os.path.exists(arg))


def _flag(item: Field[Any], section: str) -> Flag:
    """Values stay text, and absent flags None: the options check themselves, and a file may yet set them."""
    kind, name, text = item.metadata["kind"], flag(item.name), item.metadata["help"]
    if kind is SWITCH:
        text += "  [default: on]" * bool(item.default)
        return Flag([f"{name}/--no-{name[2:]}"], section, default=None, help=text)
    if item.default not in (None, ()):
        text += f"  [default: {item.default:g}]" if isinstance(item.default, float) else f"  [default: {item.default}]"
    names = [item.metadata["short"], name] if item.metadata["short"] else [name]
    return Flag(names, section, metavar=kind.metavar, multiple=kind.repeats, help=text)


def flags_of(options: type[Group]) -> list[click.Parameter]:
    return [
        *(_flag(item, group.__doc__ or "") for item, group in declared(options).items()),
        Flag(["--config"], RUNNING, metavar="NAME|FILE", help="YAML, a folder of results, or paper, kirby21, hcp."),
        Flag(["-q", "--quiet"], RUNNING, is_flag=True, help="Show only warnings and errors on stderr."),
        Flag(["-v", "--verbose"], RUNNING, is_flag=True, help="Show more, and the traceback of an error."),
        Flag(
            ["--help-all"],
            RUNNING,
            is_flag=True,
            is_eager=True,
            expose_value=False,
            callback=_help_all,
            help="Explain every option.",
        ),
    ]


def command(options: type[Group], *examples: str) -> Callable[[Callable[..., None]], click.Command]:
    """Make a command of a function that takes its own arguments, and `options` as keywords."""

    def decorate(function: Callable[..., None]) -> click.Command:
        def run(quiet: bool, verbose: bool, **values: Any) -> None:
            with session(quiet, verbose):
                for warning in click.get_current_context().meta[REPLACED]:
                    log.warn(warning)
                function(**{name: None if value == () else value for name, value in values.items()})

        arguments_declared = list(reversed(getattr(function, "__click_params__", [])))
        for parameter in arguments_declared:
            parameter.type = click.Path(readable=False)  # for the shell's completion: the workflows check their paths
        epilog = "\b\nExamples:\n" + "\n".join(f"  {example}" for example in examples)
        name = function.__name__.replace("_", "-")
        return Command(
            name, callback=run, params=arguments_declared + flags_of(options), help=function.__doc__, epilog=epilog
        )

    return decorate
