"""Ctrl-C at a chosen moment of a training run."""

from bbtrain.training.modules import DetectorModule


def interrupt_at_step(monkeypatch, step):
    loss_terms = DetectorModule.loss_terms

    def interrupted(self, batch):
        if self.global_step == step:
            raise KeyboardInterrupt
        return loss_terms(self, batch)

    monkeypatch.setattr(DetectorModule, "loss_terms", interrupted)
