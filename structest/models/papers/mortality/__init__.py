"""AIDS mortality by social group, after Cogneau and Grimm (2003)."""
