"""Training and fine-tuning with Lightning."""
