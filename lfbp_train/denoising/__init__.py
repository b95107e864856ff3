"""`--denoise`: the training examples of a denoiser, and its training."""
