"""What is done to a tile between its source and its shard."""
