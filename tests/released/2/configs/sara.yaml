# SARA learns its wavelet filters, and each step's size, relaxation, radius and gamma.
output: runs/sara
model:
  solver:
    class_path: torchcs.SARA
    init_args:
      analysis: {class_path: torchcs.WaveletDictionary, init_args: {learn: true}}
      period: 2
      domain: real
  steps: 20
  sensing: {class_path: torchcs.training.RandomSpreadSpectrum, init_args: {ratio: 0.2}}
  isnr: [30, 50]
  loss: snr
  lr: 0.002
data:
  class_path: torchcs.training.Images
  init_args: {crop: 64, batch_size: 2, epoch: 500}
trainer:
  accelerator: auto
  max_steps: 500
