"""From finished paths to figures with error bars."""
