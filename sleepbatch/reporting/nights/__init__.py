"""The table of nights, and what is summed up from it without a covariate."""
