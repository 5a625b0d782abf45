# RCoS learns its thresholds and penalties.
output: runs/rcos
model:
  solver:
    class_path: torchcs.RCoS
    init_args:
      warmup: 20
      domain: real
  steps: 6
  sensing: {class_path: torchcs.training.RandomSpreadSpectrum, init_args: {ratio: 0.2}}
  isnr: [30, 50]
  lr: 0.003
data:
  class_path: torchcs.training.Images
  init_args: {crop: 48, batch_size: 2, epoch: 400}
trainer:
  accelerator: auto
  max_steps: 200
