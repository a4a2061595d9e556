"""Plants, controllers and patterns."""
