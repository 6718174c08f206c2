"""`python -m fluidmatch.figures` draws the standard figures."""

from fluidmatch.cli import figures_main

if __name__ == "__main__":
    figures_main()
