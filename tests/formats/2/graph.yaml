seed_everything: 0
trainer:
  accelerator: auto
  strategy: auto
  devices: 1
  num_nodes: 1
  precision: null
  logger: false
  callbacks: null
  fast_dev_run: false
  max_epochs: 2
  min_epochs: null
  max_steps: -1
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  log_every_n_steps: null
  enable_checkpointing: null
  enable_progress_bar: null
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: null
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: runs_graph
  enable_autolog_hparams: true
  model_registry: null
model:
  layers:
  - type: linear
    width: 4
  - type: graph
    width: 4
    gamma: 0.9
    activation: relu
    constraint: projection
    eta: null
    solver: auto
    backward_solver: null
    tol: null
    max_iter: null
    recurrent: true
    batch_norm: false
    aggr:
    - mean
    - max
    bias: true
  - type: residual
    span: 1
  - type: layer_norm
  lr: 0.01
  weight_decay: 0.0
  label_smoothing: 0.0
  monitor: accuracy
  warm_start: true
data:
  name: graph
  root: graph.npz
  split: 0
  steps_per_epoch: 10
  directed: false
  length: 100
  side: 10
  val_side: 10
  test_side: 100
  mazes: 32
  val_mazes: 32
  test_mazes: 10
ckpt_path: null
