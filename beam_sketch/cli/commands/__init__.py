"""What does each subcommand do? A file for each."""
