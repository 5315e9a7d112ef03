"""Terms of the law: each says how one more thing than size and tokens changes the loss."""
