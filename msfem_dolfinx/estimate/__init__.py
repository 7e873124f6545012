"""How far an answer is from the fine one, found without a fine run."""
