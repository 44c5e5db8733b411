"""The local page on which a person sees the signal of a night, and corrects its stages."""
