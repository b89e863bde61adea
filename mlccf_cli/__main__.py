"""``python -m mlccf_cli``."""

from mlccf_cli.commands.main import main

if __name__ == "__main__":
    main(prog_name="mlccf")
