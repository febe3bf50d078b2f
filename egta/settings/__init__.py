"""From config files and flags to a checked job."""
