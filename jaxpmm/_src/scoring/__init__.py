"""Error rates, their intervals, and confidences."""
