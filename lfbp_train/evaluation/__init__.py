"""A model's scores beside its rivals', and the report on them."""
