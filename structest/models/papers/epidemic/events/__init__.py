"""What happens to people from month to month."""
