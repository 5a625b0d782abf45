# ADMM learns a shrinkage curve for each step, on SARA's dictionary.
output: runs/admm
model:
  solver:
    class_path: torchcs.ADMM
    init_args:
      prior: {class_path: torchcs.LearnedShrinkage}
      analysis: {class_path: torchcs.WaveletDictionary}
      domain: real
  steps: 10
  sensing: {class_path: torchcs.training.RandomSpreadSpectrum, init_args: {ratio: 0.2}}
  isnr: [30, 50]
  lr: 0.002
data:
  class_path: torchcs.training.Images
  init_args: {crop: 64, batch_size: 4, epoch: 800}
trainer:
  accelerator: auto
  max_steps: 800
