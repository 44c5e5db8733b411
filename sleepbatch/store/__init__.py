"""The store: its layout, schemas, receipts and atomic writes."""
