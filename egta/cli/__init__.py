"""The `mfg-egta` command."""
