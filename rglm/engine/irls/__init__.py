"""The fit of a GLM: R's steps, and what finishes where they fall short."""
