"""What the count models that are no GLMs share."""
