"""Filters and features: arrays in, arrays out."""
