"""One thin click module a subcommand. Heavy imports wait until a command runs."""
