"""The factors of a space, their product, refinement and transfer between levels."""
