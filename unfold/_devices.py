"""Refusing a device that this machine lacks, before any work."""

import torch


def checked_device(name: str | torch.device, count: int = 1) -> torch.device:
    """The torch device of this name, if it works and there are enough for `count` processes."""
    try:
        torch.zeros(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(f"The device {str(name)!r} cannot be used: {reason}. Try cpu.") from error
    device = torch.device(name)
    if device.type != "cpu" and count > (found := torch.accelerator.device_count()):
        raise ValueError(f"{count} processes need one {device.type} each, but there are {found}.")
    return device
