"""`python -m epiplan`."""

from epiplan.cli import main

if __name__ == "__main__":
    main()
