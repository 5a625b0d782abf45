# The shipped network "block-25": the run of block-25.yaml, finished on larger crops.
output: runs/block-25-finish
model:
  solver:
    class_path: torchcs.ADMM
    init_args:
      prior: {class_path: torchcs.ConvPrior, init_args: {channels: 48}}
      domain: real
  steps: 10
  lr: 0.0003
  loss: mse
  weights: runs/block-25/model.safetensors
  sensing: {class_path: torchcs.training.RandomBlock, init_args: {side: 33, ratio: 0.25}}
data:
  class_path: torchcs.training.Images
  init_args: {crop: 99, batch_size: 2, epoch: 2200, validation_crop: 165, shrink: 0.25}
trainer:
  accelerator: auto
  max_steps: 3300
