"""The driver, and the methods by which it looks for a controller."""
