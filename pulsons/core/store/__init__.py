"""What is kept on disk: results, checkpoints and caches."""
