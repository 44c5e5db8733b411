"""The report's sections. Each has its tables, its figures and its sentences in one place."""
