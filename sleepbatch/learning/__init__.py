"""Models, splits and metrics: arrays in, arrays out."""
