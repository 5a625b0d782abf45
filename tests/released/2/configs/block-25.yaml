# The shipped network "block-25". Its data: --data.folder with the sets T91 and Train400.
output: runs/block-25
model:
  solver:
    class_path: torchcs.ADMM
    init_args:
      prior: {class_path: torchcs.ConvPrior, init_args: {channels: 48}}
      domain: real
  steps: 10
  lr: 0.0008
  sensing: {class_path: torchcs.training.RandomBlock, init_args: {side: 33, ratio: 0.25}}
data:
  class_path: torchcs.training.Images
  init_args: {crop: 66, batch_size: 4, epoch: 4000, validation_crop: 165, shrink: 0.25}
trainer:
  accelerator: auto
  max_steps: 12000
