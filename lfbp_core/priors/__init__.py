"""What a model may assume about objects, written once for NumPy and torch."""
