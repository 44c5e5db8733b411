"""Reading what users bring: recordings, scorings, subject tables and their layouts."""
