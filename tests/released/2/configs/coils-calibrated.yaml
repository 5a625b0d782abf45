# The shipped network "mri": the run of coils.yaml, taken through the calibration that real scans get.
# Its data: --data.folder with the output of experiments/mr_scans.py.
output: runs/coils-calibrated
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
  loss: snr
  lr: 0.0003
  weights: runs/coils/last.ckpt
data:
  class_path: torchcs.training.Scans
  init_args: {masks: any, acceleration: [1.7, 6], validation: 0.03}
trainer:
  accelerator: auto
  max_steps: 3100
