"""The `flatray-vmc` command."""

import argparse
import sys
from collections.abc import Sequence
from typing import NoReturn

from flatray import __version__
from flatray.backend.gpus import is_out_of_memory
from flatray_vmc.parallel import LaunchError, world
from flatray_vmc.run import commands
from flatray_vmc.run.outcomes import BadInput, Ended, Failed, Stopped
from flatray_vmc.run.reporting import console
from flatray_vmc.run.running.stopping import INTERRUPTED
from flatray_vmc.sampling import NumericalFault

_STATUSES = (
    "Exit status: 0 done; 1 failed; 2 bad input; 75 saved and stopped early, so that the same "
    "command continues."
)

_WITH_LESS_MEMORY = (
    "Lower compute.memory, which shrinks the chunks and the solver's workspace; or else use more "
    "ranks, fewer samples or a lower chi. A run then continues from its last checkpoint."
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    try:
        ranks = world()
    except LaunchError as error:
        _complain(f"error: {error}")
        return BadInput.status
    try:
        with console.plain_warnings():
            arguments = vars(_parse(sys.argv[1:] if argv is None else argv))
            arguments.pop("command")(**arguments)
    except (Ended, NumericalFault) as end:
        if ranks.is_root:
            _complain(end if isinstance(end, Stopped) else f"error: {end}")
        return getattr(end, "status", Failed.status)
    except KeyboardInterrupt:
        _complain(INTERRUPTED)
        ranks.abort(Stopped.status)
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        _complain(f"error: Rank {ranks.rank} ran out of memory. {_WITH_LESS_MEMORY} {error}")
        ranks.abort(Failed.status)
    return 0


def _complain(message: object) -> None:
    print("flatray-vmc:", " ".join(str(message).splitlines()), file=sys.stderr)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise BadInput(f"{message[:1].upper()}{message[1:]}. See `{self.prog} --help`.")


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="flatray-vmc",
        description="Ground states by tensor-network variational Monte Carlo. To begin, try "
        "`flatray-vmc run hubbard-4x4`.",
        epilog=_STATUSES,
    )
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    run, init, measure, plot, exact, check = (
        _add_command(subparsers, name)
        for name in ("run", "init", "measure", "plot", "exact", "check")
    )
    for command in (run, exact):
        command.add_argument(
            "source", metavar="FILE|PRESET", help="a run file, a preset or a run's directory"
        )
    run.add_argument("--out", metavar="DIR", help="the run's directory (default: runs/NAME)")
    init.add_argument("preset", metavar="PRESET", nargs="?", help="leave out to list the presets")
    for command in (measure, plot):
        command.add_argument("folder", metavar="DIR", help="the directory of a run")
    measure.add_argument("--samples", metavar="N", help="short for --set measure.samples=N")
    measure.add_argument("--seed", metavar="N", help="short for --set compute.seed=N")
    measure.add_argument("--observables", metavar="A,B", help="built-in observables, or `all`")
    measure.add_argument(
        "--out",
        metavar="DIR",
        help="where to write (default: the run's directory, or step-N in it for a checkpoint)",
    )
    check.add_argument(
        "--speed", action="store_true", help="then time the CPU and the GPUs, by batch size"
    )
    for command in (run, measure, exact):
        command.add_argument(
            "--set",
            dest="assignments",
            metavar="SECTION.KEY=VALUE",
            action="append",
            default=[],
            help="override keys of the run file; an empty value restores the default",
        )
    return parser.parse_args(_one_assignment_each(argv))


def _add_command(subparsers: "argparse._SubParsersAction[_Parser]", name: str) -> _Parser:
    command = getattr(commands, name)
    parser = subparsers.add_parser(name, help=command.__doc__, description=command.__doc__)
    parser.set_defaults(command=command)
    return parser


def _one_assignment_each(argv: Sequence[str]) -> list[str]:
    """Read `--set a.b=1 c.d=2` as two options, without swallowing a file name that follows."""
    words: list[str] = []
    for word in argv:
        if words[-2:-1] == ["--set"] and "=" in word and not word.startswith("-"):
            words.append("--set")
        words.append(word)
    return words
