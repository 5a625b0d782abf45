# SARA learns its own settings: each step's size, relaxation, radius and gamma.
output: runs/sara
model:
  solver:
    class_path: torchcs.SARA
    init_args:
      period: 2
      domain: real
  steps: 12
  sensing: {class_path: torchcs.training.RandomSpreadSpectrum, init_args: {ratio: 0.2}}
  isnr: [30, 50]
  lr: 0.002
data:
  class_path: torchcs.training.Images
  init_args: {crop: 64, batch_size: 4, epoch: 800}
trainer:
  accelerator: auto
  max_steps: 600
