"""The entry point of `threeml-ixpe`. It reads the arguments before it loads the package."""

from threeml_ixpe_arguments import parse


def main() -> int:
    """Run the command on the process's arguments, and return its exit status."""
    options = parse()
    from threeml_ixpe.cli import run

    return run(options)
