"""Networks, their targets and their losses, behind one interface."""
