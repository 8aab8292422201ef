"""Which runs make up the paper's tables, and what the paper claims of them."""
