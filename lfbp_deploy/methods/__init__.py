"""From line integrals to a volume. Each way of doing so is a `Method`."""
