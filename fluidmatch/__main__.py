"""`python -m fluidmatch` is the `fluidmatch` command."""

from fluidmatch.cli import main

if __name__ == "__main__":
    main()
