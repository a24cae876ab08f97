"""Views of a series. Each has its own state, and gives a number that grows as the series gets odder."""
