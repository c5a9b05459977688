"""What does every layer speak of? Blocks, ids, hashes and errors."""
