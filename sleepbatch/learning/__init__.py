"""Models, data splits and metrics. This code works on arrays, and never reads or writes files."""
