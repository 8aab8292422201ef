"""The speed benchmark. See docs/speed.md."""

PARTS = ("training", "data", "separation", "scoring", "growth", "help")
