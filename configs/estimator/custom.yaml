# An estimator of your own.
name: custom
class_path: null  # an importable subclass of Estimator, as in my_module.MyEstimator
noise: {}  # settings to change, as in '{gain:0.5}'; docs/estimators.md lists them
