"""Short trainings, and a network of a user's own."""

import lightning
import torch
from torch import nn

QUIET = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


def trainer(steps, **options):
    settings = {"accelerator": "cpu", "check_val_every_n_epoch": 999, **QUIET}
    return lightning.Trainer(max_steps=steps, **settings | options)


def fit(module, data, steps):
    """The validation scores before and after."""
    run = trainer(steps)
    (before,) = run.validate(module, data, verbose=False)
    run.fit(module, data)
    return before, run.validate(module, data, verbose=False)[0]


class Small(nn.Module):
    """With biases, so that its scale matters, and with a name that the package uses too."""

    def __init__(self, channels: int = 1, norm: bool = False):
        super().__init__()
        self.hidden = nn.Conv2d(channels, 6, 3, padding=1)
        self.norm = nn.BatchNorm2d(6) if norm else nn.Identity()
        self.rows = nn.Conv2d(6, channels, 3, padding=1)

    def forward(self, x):
        return x + 0.1 * self.rows(torch.relu(self.norm(self.hidden(x))))
