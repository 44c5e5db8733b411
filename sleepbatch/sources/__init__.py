"""Read the user's input: recordings, scorings, subject tables and the folder layouts that hold them."""
