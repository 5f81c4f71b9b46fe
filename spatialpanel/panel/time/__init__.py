"""Period labels: how they are read, their order, and which follow each other."""
