"""From a drift to the state: assembly, time integration and sensitivities."""
