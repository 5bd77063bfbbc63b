"""Private: the `unfold` command."""
