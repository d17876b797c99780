"""Everything that reads what an earlier release has stored."""
