"""The report's page. It draws the tables that `analysis` returns, and computes no statistics."""
