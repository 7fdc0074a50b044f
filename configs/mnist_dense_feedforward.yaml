# mnist_dense.yaml with A = 0.
seed_everything: 0
model:
  layers:
    - {type: dropout, p: 0.15}
    - {type: dense, width: 100, recurrent: false}
  lr: 3e-3
  weight_decay: 0.15
  label_smoothing: 0.02
data:
  name: mnist
  val_size: 0
trainer:
  max_epochs: 18
