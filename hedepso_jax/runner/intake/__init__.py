"""Taking in a user's functions and data, and what could make their answer wrong in silence."""
