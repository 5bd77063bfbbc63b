"""Private: metrics, comparisons and plots."""
