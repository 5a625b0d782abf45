# The soft form of GAP learns how fast its weights sharpen.
output: runs/gap
model:
  solver:
    class_path: torchcs.GAP
    init_args:
      soft: true
      cg_steps: 4
      domain: real
  steps: 16
  sensing: {class_path: torchcs.training.RandomSpreadSpectrum, init_args: {ratio: 0.2}}
  isnr: [30, 50]
  loss: snr
  lr: 0.003
data:
  class_path: torchcs.training.Images
  init_args: {crop: 64, batch_size: 2, epoch: 400}
trainer:
  accelerator: auto
  max_steps: 400
