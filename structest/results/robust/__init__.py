"""The default errors: corrected for leverage, and withheld where no method serves."""
