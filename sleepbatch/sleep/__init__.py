"""Sleep stages, scored events and their statistics. This code never reads or writes files."""
