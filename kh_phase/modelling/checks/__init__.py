"""What is said of a model once it is made: the verdict, the hand, alerts, and its likeness to another."""
