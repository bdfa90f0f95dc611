"""Long-running work: conversions that resume, batches and clusters."""
