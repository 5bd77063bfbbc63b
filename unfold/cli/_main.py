"""The `unfold` command. Its modules import their work inside `run`, so that help is instant."""

import argparse
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from unfold import __version__

_COMMANDS = {
    "solve": "recover signals from a matrix and measurements",
    "train": "train a network, on drawn signals or on your own files",
    "evaluate": "compare trained weights with the fixed algorithm on your signals",
    "reproduce": "redraw a paper's figures and tables",
    "image": "denoise an image, or sense and recover it",
    "export": "write a network as a .pt2 or ONNX file",
}


@contextmanager
def one_line_errors() -> Iterator[None]:
    """Turn bad input into one line on stderr and a non-zero exit."""
    try:
        yield
    except (ValueError, OSError, ImportError, MemoryError) as error:
        sys.exit(f"unfold: error: {' '.join(str(error).split()) or type(error).__name__}")
    except KeyboardInterrupt:
        print("unfold: interrupted", file=sys.stderr)
        sys.exit(130)


def main(argv: Sequence[str] | None = None) -> None:
    argv = sys.argv[1:] if argv is None else argv
    parser = argparse.ArgumentParser(prog="unfold", description="Recover sparse x from y = Ax.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary.capitalize() + ".")
        if name in argv[:1]:
            module = import_module(f"unfold.cli._{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    arguments, rest = parser.parse_known_args(argv)
    if hasattr(arguments, "overrides"):  # argparse gathers only those before the next flag.
        arguments.overrides += [word for word in rest if not word.startswith("-")]
        rest = [word for word in rest if word.startswith("-")]
    if rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    with one_line_errors():
        arguments.run(arguments)
