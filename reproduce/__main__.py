"""Regenerate the papers' tables and main figures: python -m reproduce [-o DIR] [NAMES]."""

from __future__ import annotations

import argparse
import sys
from importlib import import_module
from pathlib import Path

from epiplan.errors import EpiplanError

PAPERS = ("olivares", "buelta", "de-pinho", "hwang", "albi", "flatten")
_HEADING = """# The papers, reproduced

*Reference* is an independent solver's value, or a closed form. *Agrees* compares epiplan with it.
"""


def main(arguments: list[str] | None = None) -> int:
    """The exit status is 1 if a value disagrees with its reference or a paper cannot be run."""
    parser = argparse.ArgumentParser("python -m reproduce", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(PAPERS)}")
    parser.add_argument("-o", "--output", type=Path, default=Path("reproduced"), metavar="DIR")
    parser.add_argument("--data", type=Path, metavar="DIR", help="Italy's case counts, for albi")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.names if name not in PAPERS]:
        parser.error(f"there is no paper '{unknown[0]}'. Choose from {', '.join(PAPERS)}.")
    if options.data and not options.data.is_dir():
        parser.error(f"--data: {options.data} is not a folder.")
    folder, failed = options.output, False
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot write to {folder}: {error.strerror}. Choose another with -o.")

    for name in dict.fromkeys(options.names or PAPERS):
        print(f"Reproducing {name}", file=sys.stderr)
        try:
            page = import_module(f"reproduce.{name.replace('-', '_')}").run(folder, options.data)
        except EpiplanError as error:
            print(f"{name}: {error}", file=sys.stderr)
            failed = True
            continue
        (folder / f"{name}.md").write_text(f"{_HEADING}\n{page}", encoding="utf-8")
        print("\n".join(line for line in page.splitlines() if line and line[0] != "!"), end="\n\n")
        failed |= "| NO |" in page
    print(f"The tables and figures are in {folder}", file=sys.stderr)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
