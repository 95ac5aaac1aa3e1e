"""NUTS on the model, and the judging of its chains."""
