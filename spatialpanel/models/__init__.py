"""The public model classes, their defaults, and the tests that fit several from one formula."""
