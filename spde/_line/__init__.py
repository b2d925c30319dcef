"""The schemes and diagnostics in one dimension."""
