"""Files that appear whole or not at all, and the records that they hold."""
