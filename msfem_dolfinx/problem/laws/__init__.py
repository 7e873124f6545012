"""What makes an equation nonlinear or not symmetric, or ties it to other fields."""
