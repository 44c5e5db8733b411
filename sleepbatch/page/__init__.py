"""The report: one offline page, with each table as CSV and each figure as SVG."""
