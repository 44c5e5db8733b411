"""What a worker makes from one night. Nothing here knows of the cohort or the client."""
