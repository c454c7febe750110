"""Newton's method, which finishes what AMP has begun. Begin reading at ``method``."""
