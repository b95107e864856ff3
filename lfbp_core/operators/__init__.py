"""Back-projection and projection, as every backend must compute them."""
