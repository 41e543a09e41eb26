"""`python -m kinewave` is the `kinewave` command."""

from kinewave.cli.main import main

if __name__ == "__main__":
    main()
