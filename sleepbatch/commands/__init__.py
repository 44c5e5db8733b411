"""The commands that do not run the pipeline: inspect, status, fetch, the demo and opening tables."""
