"""Two solvers on one model, and a verdict."""
