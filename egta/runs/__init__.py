"""Run folders: their files, checkpoints and TensorBoard events."""
