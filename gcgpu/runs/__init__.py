"""What a solve consists of: each scheme's set-up, the check of memory, and the watch over the iteration."""
