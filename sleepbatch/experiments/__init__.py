"""The dataset, its folds, and the tasks that fit, score and apply models."""
