# A Fourier mask for 64 x 64 images, learned with a small network.
output: runs/mask
model:
  solver:
    class_path: torchcs.ADMM
    init_args:
      prior: {class_path: torchcs.ConvPrior, init_args: {channels: 24}}
      domain: real
  steps: 5
  sensing: {class_path: torchcs.LearnedMask, init_args: {shape: [64, 64], ratio: 0.15}}
  isnr: [30, 50]
data:
  class_path: torchcs.training.Images
  init_args: {crop: 64, batch_size: 4, epoch: 800}
trainer:
  accelerator: auto
  max_steps: 1000
