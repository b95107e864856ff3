"""How `passes: auto` is learned."""
