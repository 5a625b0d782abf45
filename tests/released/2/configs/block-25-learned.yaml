# The shipped network "block-25-learned". It starts from the run of block-25.yaml, on the same data.
output: runs/block-25-learned
model:
  solver:
    class_path: torchcs.ADMM
    init_args:
      prior: {class_path: torchcs.ConvPrior, init_args: {channels: 48}}
      domain: real
  steps: 10
  sensing: {class_path: torchcs.LearnedBlock, init_args: {side: 33, ratio: 0.25}}
  lr: 0.0005
  weights: runs/block-25/model.safetensors
data:
  class_path: torchcs.training.Images
  init_args: {crop: 66, batch_size: 4, epoch: 4000, validation_crop: 165, shrink: 0.25}
trainer:
  accelerator: auto
  max_steps: 2000
