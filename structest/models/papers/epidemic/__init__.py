"""The agent-based HIV epidemic of Heuveline, Sallach and Howe (2004)."""
