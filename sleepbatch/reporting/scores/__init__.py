"""How well the classifiers do."""
