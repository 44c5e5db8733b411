"""Stages and night statistics: arrays in, arrays out."""
