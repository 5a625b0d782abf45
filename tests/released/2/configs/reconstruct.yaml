# torchcs reconstruct scans/ --config configs/reconstruct.yaml -o images/
solver:
  class_path: torchcs.SARA
  init_args:
    analysis: {class_path: torchcs.WaveletDictionary, init_args: {levels: 3, dirac: true}}
sigma: auto
format: png
batch_size: 8
