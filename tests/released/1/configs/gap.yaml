# The soft form of GAP learns how fast its weights sharpen.
output: runs/gap
model:
  solver:
    class_path: torchcs.GAP
    init_args:
      soft: true
      cg_steps: 4
      domain: real
  steps: 5
  sensing: {class_path: torchcs.training.RandomSpreadSpectrum, init_args: {ratio: 0.2}}
  isnr: [30, 50]
  lr: 0.002
data:
  class_path: torchcs.training.Images
  init_args: {crop: 64, batch_size: 4, epoch: 800}
trainer:
  accelerator: auto
  max_steps: 400
