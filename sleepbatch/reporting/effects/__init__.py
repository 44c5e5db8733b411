"""The cohort's description, and the effects of its covariates."""
