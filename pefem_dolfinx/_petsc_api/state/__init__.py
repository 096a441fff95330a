"""What the free functions remember between calls, since no call gets all the arguments."""
