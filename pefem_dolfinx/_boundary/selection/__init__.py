"""The faces of a part as a user sees them, and their selection by position or kind."""
