# The shipped network "fourier". It starts from the run of block-25.yaml, on the same data.
output: runs/fourier
model:
  solver:
    class_path: torchcs.ADMM
    init_args:
      prior: {class_path: torchcs.ConvPrior, init_args: {channels: 48, complex_images: true}}
      domain: complex
  steps: 10
  sensing: {class_path: torchcs.training.RandomFourier, init_args: {ratio: [0.08, 0.35], kinds: [variable_density, variable_density, radial, radial, cartesian]}}
  isnr: [22, 60]
  real: 0.3
  lr: 0.0005
  weights: runs/block-25/model.safetensors
data:
  class_path: torchcs.training.Images
  init_args: {crop: 96, batch_size: 2, epoch: 2000, validation_crop: 160, shrink: 0.4, phase: 0.6}
trainer:
  accelerator: auto
  max_steps: 3000
