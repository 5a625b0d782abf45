# Sixteen steps that learn only their settings, and so keep the CPU kernels' speed.
output: runs/sara-16
model:
  solver:
    class_path: torchcs.SARA
    init_args:
      period: 2
      domain: real
  steps: 16
  sensing: {class_path: torchcs.training.RandomSpreadSpectrum, init_args: {ratio: 0.2}}
  isnr: [30, 50]
  lr: 0.003
data:
  class_path: torchcs.training.Images
  init_args: {crop: 64, batch_size: 4, epoch: 800}
trainer:
  accelerator: auto
  max_steps: 400
