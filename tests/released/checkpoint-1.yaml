model:
  solver:
    class_path: torchcs.ADMM
    init_args:
      prior: {class_path: torchcs.ConvPrior, init_args: {channels: 4}}
      domain: real
  steps: 2
  sensing: {class_path: torchcs.training.RandomSpreadSpectrum}
data:
  class_path: torchcs.training.Images
  init_args: {crop: 16, batch_size: 4, epoch: 80}
trainer:
  accelerator: cpu
  max_steps: 20
