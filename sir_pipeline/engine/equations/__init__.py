"""Models as ordinary differential equations."""
