"""The `beam-sketch` command, a file for each subcommand."""
