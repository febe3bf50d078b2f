"""The outer loops: EGTA, and the baselines fictitious play and mirror descent."""
