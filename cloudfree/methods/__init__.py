"""The masks and the compositing rules, and those that users register."""
