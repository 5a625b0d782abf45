# The first stage of the shipped network "low-rank-25-learned", on the data of block-25.yaml.
# It learns the matrix, which no gradient reaches through the low-rank start.
output: runs/low-rank-25-matrix
model:
  solver:
    class_path: torchcs.ADMM
    init_args:
      prior: {class_path: torchcs.ConvPrior, init_args: {channels: 48, blocks: 2}}
      domain: real
  steps: 8
  sensing: {class_path: torchcs.LearnedBlock, init_args: {side: 33, ratio: 0.25, slope: 1.15}}
  loss: snr
  lr: 0.0006
  weights: block-25
data:
  class_path: torchcs.training.Images
  init_args: {crop: 66, batch_size: 4, epoch: 4000, validation_crop: 165, shrink: 0.25}
trainer:
  accelerator: auto
  max_steps: 6000
