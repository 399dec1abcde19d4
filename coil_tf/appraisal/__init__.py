"""What a log says about itself: which episodes and steps are good, and how much training it bears."""
