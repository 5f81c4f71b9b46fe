"""The spatial lag model in which each entity has its own parameters."""
