"""Scorings in every format that we read. `formats.read_scoring` picks the reader."""
