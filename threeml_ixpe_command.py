"""The entry point of `threeml-ixpe`. It reads the arguments before it loads the package."""

import io
import sys

from threeml_ixpe_arguments import parse


def main() -> int:
    """Run the command on the process's arguments, and return its exit status."""
    options = parse()
    # A source's name must not end the run on a terminal that cannot show it.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    from threeml_ixpe.cli import run

    return run(options)
