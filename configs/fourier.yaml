# The shipped network "fourier". Its data: --data.folder with the sets T91 and Train400.
output: runs/fourier
model:
  solver:
    class_path: torchcs.ADMM
    init_args:
      prior: {class_path: torchcs.ConvPrior, init_args: {channels: 48, complex_images: true}}
      domain: complex
  steps: 8
  sensing: {class_path: torchcs.training.RandomFourier, init_args: {ratio: [0.08, 0.35], kinds: [variable_density, variable_density, radial, radial, cartesian]}}
  isnr: [22, 60]
  real: 0.3
  lr: 0.0008
data:
  class_path: torchcs.training.Images
  init_args: {crop: 96, batch_size: 2, epoch: 2000, validation_crop: 160, shrink: 0.4, phase: 0.6}
trainer:
  accelerator: auto
  max_steps: 4000
