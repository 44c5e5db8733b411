"""The report's HTML and figures. Nothing here computes a statistic."""
