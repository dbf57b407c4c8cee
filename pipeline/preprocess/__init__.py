"""From a raw scan to a prior: region, motion, noise, tract and cone."""

__all__: list[str] = []
