"""Job files: their settings, and how they are loaded."""
