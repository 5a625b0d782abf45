# A normed pursuit learns its step sizes and wavelet filters. k and the radius suit 64 x 64.
output: runs/normed-pursuit
model:
  solver:
    class_path: torchcs.NormedPursuit
    init_args:
      k: 800
      constraint: {class_path: torchcs.L2Ball, init_args: {radius: 64}}
      basis: {class_path: torchcs.Wavelet, init_args: {name: db4, levels: 3, learn: true}}
      inner: 2
      domain: real
  steps: 3
  sensing: {class_path: torchcs.training.RandomSpreadSpectrum, init_args: {ratio: 0.2}}
  isnr: [30, 50]
  lr: 0.002
data:
  class_path: torchcs.training.Images
  init_args: {crop: 64, batch_size: 4, epoch: 800}
trainer:
  accelerator: auto
  max_steps: 300
