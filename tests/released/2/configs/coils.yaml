# The first stage of the shipped network "mri", on the output of experiments/mr_images.py.
# It starts from the network "fourier".
output: runs/coils
model:
  solver:
    class_path: torchcs.ADMM
    init_args:
      prior: {class_path: torchcs.ConvPrior, init_args: {channels: 48, blocks: 2, complex_images: true}}
      start: {class_path: torchcs.FISTA}
      warmup: 30
      cg_steps: 3
      domain: complex
  steps: 10
  sensing: {class_path: torchcs.training.RandomCoils}
  isnr: [12, 50]
  real: 0.08
  lr: 0.0005
  weights: fourier
data:
  class_path: torchcs.training.Images
  init_args: {crop: 96, batch_size: 2, epoch: 1500, validation_crop: 128, validation: 0.01}
trainer:
  accelerator: auto
  max_steps: 10500
