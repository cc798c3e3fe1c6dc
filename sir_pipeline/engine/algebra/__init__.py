"""A system as a graph of elementary operations, which is simplified, differentiated and evaluated."""
