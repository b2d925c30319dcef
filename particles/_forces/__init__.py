"""What the equations need of the model: derivatives, and sums over pairs."""
