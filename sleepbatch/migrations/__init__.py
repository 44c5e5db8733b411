"""What earlier releases wrote, and how it is read today. Nothing else knows of the older formats."""
