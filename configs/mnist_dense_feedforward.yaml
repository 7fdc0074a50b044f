# mnist_dense.yaml with A = 0.
seed_everything: 0
model:
  layers:
    - {type: dense, width: 100, recurrent: false}
  lr: 1e-2
  weight_decay: 0.1
  label_smoothing: 0.1
data:
  name: mnist
  val_size: 0
trainer:
  max_epochs: 25
