"""`python -m hmwave` is the `hmwave` command."""

from hmwave.cli import main

if __name__ == "__main__":
    main(prog_name="hmwave")
