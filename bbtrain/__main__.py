"""`python -m bbtrain` is the `bbtrain` command."""

from bbtrain.commands.main import main

if __name__ == "__main__":
    main()
