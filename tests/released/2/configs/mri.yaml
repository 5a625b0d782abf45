# A network for your own scans: torchcs train --config configs/mri.yaml --data.folder DIR
# With few scans, start from the shipped network: --model.weights mri
output: runs/mri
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
  lr: 0.0005
data:
  class_path: torchcs.training.Scans
  init_args:
    instrument: {sensing: mri}
trainer:
  accelerator: auto
  max_epochs: 20
