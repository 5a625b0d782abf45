# The shipped network "low-rank-25-learned": low-rank-25.yaml, for the matrix that its first stage learned.
output: runs/low-rank-25-learned
model:
  solver:
    class_path: torchcs.ADMM
    init_args:
      prior: {class_path: torchcs.ConvPrior, init_args: {channels: 48, blocks: 2}}
      start: {class_path: torchcs.RCoS, init_args: {model: {class_path: torchcs.LowRank}}}
      warmup: 50
      domain: real
  steps: 8
  sensing: {class_path: torchcs.LearnedBlock, init_args: {side: 33, ratio: 0.25}}
  freeze: [sensing]
  loss: snr
  lr: 0.0005
  reuse: 4
  weights: runs/low-rank-25-matrix/model.safetensors
data:
  class_path: torchcs.training.Images
  init_args: {crop: 99, batch_size: 2, epoch: 2000, validation_crop: 132, shrink: 0.25}
trainer:
  accelerator: auto
  max_steps: 5000
