"""One reader for each scoring format. `formats.read_scoring` chooses the reader for a file."""
