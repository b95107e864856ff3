"""The interfaces of scan readers and volume writers."""
