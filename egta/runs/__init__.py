"""Run folders: writing, resuming and opening them."""
