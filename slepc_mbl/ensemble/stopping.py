"""A stop that waits for the long samples' checkpoints."""

from dataclasses import dataclass


@dataclass
class StopRequest:
    patient: bool = False  # samples are long now, so SIGTERM only asks for the stop
    asked: bool = False
