"""The check with finitely many players."""
