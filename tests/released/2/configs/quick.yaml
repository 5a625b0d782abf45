# About a minute on two cores, on the photographs that scikit-image ships.
output: runs/quick
model:
  solver:
    class_path: torchcs.ADMM
    init_args:
      prior: {class_path: torchcs.ConvPrior, init_args: {channels: 24}}
      domain: real
  steps: 6
  sensing: {class_path: torchcs.training.RandomSpreadSpectrum, init_args: {ratio: 0.2}}
  isnr: [30, 50]
data:
  class_path: torchcs.training.Images
  init_args: {crop: 48, batch_size: 4, epoch: 800, validation: 0.15}
trainer:
  accelerator: auto
  max_steps: 800
