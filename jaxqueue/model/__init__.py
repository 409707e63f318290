"""What the user describes: job sizes, speed curves, costs, the model, and their checks."""
