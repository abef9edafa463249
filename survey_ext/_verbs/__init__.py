"""The fluent verbs of a Survey, by subject."""
