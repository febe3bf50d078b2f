"""Looking into SB3's training."""

import torch
from stable_baselines3.common.callbacks import BaseCallback


class Watch(BaseCallback):
    def __init__(self):
        super().__init__()
        self.starts, self.models = [], []

    def _on_training_start(self):
        buffer = getattr(self.model, "replay_buffer", None)
        first = next(self.model.policy.parameters()).detach().clone()
        self.starts.append((first, buffer and buffer.size(), torch.get_num_threads()))
        self.models.append(self.model)

    def _on_step(self):
        return True
