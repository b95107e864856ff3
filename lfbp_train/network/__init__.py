"""A model in torch, with gradients."""
